# TIMIT's 61 labels, trained as 48 (and q) and scored as 39 (Lee and Hon 1989).
defaults:
  - default

rename: {ax-h: ax, axr: er, em: m, eng: ng, hv: hh, nx: n, ux: uw, "h#": sil, pau: sil,
         bcl: vcl, dcl: vcl, gcl: vcl, kcl: cl, pcl: cl, tcl: cl}
fold: {ao: aa, ax: ah, el: l, en: "n", ix: ih, zh: sh, cl: sil, vcl: sil, epi: sil, q: null}
