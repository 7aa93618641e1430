common: >-
  experiment=zhang_digits data.root={data}/arabic_digits data.noise={data}/noise
  tuning.fall_back=false
runs:
  vts: trainer.max_epochs=0
  svm: init_from=vts
  remixed: data.mixing_seed=1
  plain: init_from=vts adaptation=none
  n_slack: init_from=vts solver=n_slack
  fixed: init_from=vts second_pass.segmentation=fixed solver=n_slack
  small: init_from=vts second_pass.segmentation=fixed solver=n_slack solver.C=0.00003
  medium: init_from=vts second_pass.segmentation=fixed solver=n_slack solver.C=0.0003
  large: init_from=vts second_pass.segmentation=fixed solver=n_slack solver.C=0.03
  parallel: init_from=vts second_pass.segmentation=fixed solver=n_slack solver.parallel=true
  zero: init_from=vts second_pass.segmentation=fixed solver=n_slack solver.prior=zero
  all_rivals: init_from=vts second_pass.segmentation=fixed solver=n_slack second_pass.rivals=all
  voting: init_from=vts second_pass=classifier second_pass.scheme=voting
  confusions: >-
    init_from=vts second_pass=classifier second_pass.scheme=voting second_pass.segments=confusions
  multiclass: init_from=vts second_pass=classifier
  cml0: >-
    init_from=vts second_pass.segmentation=fixed solver=lbfgs second_pass.rivals=all
    criterion=cml solver.C=0.0001
  cml1: >-
    init_from=vts second_pass.segmentation=fixed solver=lbfgs second_pass.rivals=all
    criterion=cml solver.C=0.001
  cml2: >-
    init_from=vts second_pass.segmentation=fixed solver=lbfgs second_pass.rivals=all
    criterion=cml solver.C=0.01
  cml3: >-
    init_from=vts second_pass.segmentation=fixed solver=lbfgs second_pass.rivals=all
    criterion=cml solver.C=0.1
  mwe1: >-
    init_from=vts second_pass.segmentation=fixed solver=lbfgs second_pass.rivals=all
    criterion=mbr solver.C=0.001
  mwe2: >-
    init_from=vts second_pass.segmentation=fixed solver=lbfgs second_pass.rivals=all
    criterion=mbr solver.C=0.01
  mwe3: >-
    init_from=vts second_pass.segmentation=fixed solver=lbfgs second_pass.rivals=all
    criterion=mbr solver.C=0.1
  quadratic: >-
    init_from=vts second_pass.segmentation=fixed solver.tolerance=0.03
    second_pass.kernel={kernel:polynomial,gamma:1e-3,budget:100}
  derivatives: >-
    init_from=svm solver=adam criterion=hinge solver.lr=0.001 trainer.max_epochs=1
    second_pass.derivatives=all
  searched: >-
    init_from=svm second_pass=segmentations solver=adam criterion=hinge solver.lr=0.001
    trainer.max_epochs=1
tables:
  - title: Tables 8.3 and 8.6, word error on clean speech and from 20 to 0 dB
    columns:
      - {title: Clean, only: testa/clean}
      - {title: Set A, only: 'testa/.*SNR\d'}
      - {title: Set B, only: 'testb/.*SNR\d'}
      - {title: Set C, only: 'testc/.*SNR\d'}
      - {title: All noisy, only: 'SNR\d'}
    rows:
      - {title: HMM with VTS, short: VTS, run: vts/baseline, paper: [9.8, 9.1, 9.5, 9.5]}
      - {title: voted binary SVMs, short: voted, run: voting, against: vts/baseline, paper: [9.1, 8.6, 9.3, 8.9]}
      - {title: those on confusion networks, run: confusions, against: voting}
      - {title: multi-class SVM, short: multi-class, run: multiclass, against: vts/baseline voting, paper: [8.3, 8.1, 8.6, 8.3]}
      - {title: 'segmental CRF, CML, C = {solver.C}', short: CML, run: cml0|cml1|cml2|cml3, against: vts/baseline, paper: [8.1, 7.7, 8.3, 8.1]}
      - {title: 'segmental CRF, MWE, C = {solver.C}', short: MWE, run: mwe1|mwe2|mwe3, against: cml0|cml1|cml2|cml3, paper: [8.1, 7.4, 8.2, 7.8]}
      - {title: '**structured SVM**', run: svm, against: vts/baseline multiclass cml0|cml1|cml2|cml3 mwe1|mwe2|mwe3, paper: [7.5, 7.1, 7.9, 7.4]}
      - {title: 'HMM with VTS, another mixing seed', short: its VTS, run: remixed/baseline}
      - {title: its structured SVM, run: remixed, against: remixed/baseline}
  - title: Tables 8.8 and 8.9, other ways to train it
    columns: [{title: Clean, only: testa/clean}, {title: All noisy, only: 'SNR\d'}]
    rows:
      - {title: 'n-slack, fixed segmentation', short: fixed, run: fixed, paper: [7.6]}
      - {title: with a prior of zero, run: zero, against: fixed}
      - {title: with parallel updates, run: parallel, against: fixed}
      - {title: with the right words as rivals too, run: all_rivals, against: fixed}
      - {title: with a degree-2 kernel, run: quadratic, against: fixed, paper: [7.5]}
      - {title: 'n-slack, optimised segmentation', short: n-slack, run: n_slack, against: fixed, paper: [7.4]}
      - {title: '1-slack, optimised: the default', short: default, run: svm, against: n_slack, paper: [7.4]}
      - {title: then with derivative features, run: derivatives, against: svm}
      - {title: then over all segmentations, run: searched, against: svm}
  - title: Tables 8.4 and 8.7, set A at each signal-to-noise ratio
    columns:
      - {title: 20 dB, only: testa/.*SNR20/}
      - {title: 15 dB, only: testa/.*SNR15/}
      - {title: 10 dB, only: testa/.*SNR10/}
      - {title: 5 dB, only: testa/.*SNR5/}
      - {title: 0 dB, only: testa/.*SNR0/}
      - {title: All, only: 'testa/.*SNR\d'}
    rows:
      - {title: HMM without VTS, short: HMM, run: plain/baseline, paper: [5.3, 16.3, 40.5, 69.9, 87.4, 43.9]}
      - {title: its structured SVM, run: plain, against: plain/baseline, paper: [3.4, 10.8, 30.8, 61.0, 83.1, 37.9]}
      - {title: HMM with VTS, short: VTS, run: vts/baseline, against: plain/baseline, paper: [1.7, 2.4, 4.4, 11.2, 29.6, 9.8]}
      - {title: its structured SVM, run: svm, against: vts/baseline, paper: [1.3, 1.8, 3.3, 8.7, 23.9, 7.8]}
  - title: Figure 8.1, word error against C, by n-slack with a fixed segmentation
    columns: [{title: Dev, split: dev}, {title: Test, only: 'SNR\d'}]
    rows:
      - {title: 'C = 0, the HMMs', short: C = 0, run: vts}
      - {title: 'C = {solver.C}', run: small, against: vts}
      - {title: 'C = {solver.C}', run: medium, against: vts}
      - {title: 'C = {solver.C}', run: fixed, against: vts}
      - {title: 'C = {solver.C}', run: large, against: vts}
