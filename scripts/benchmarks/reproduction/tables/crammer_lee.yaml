common: experiment=crammer_lee data.root={data}/arctic
runs:
  match3: model.encoder.context=1 model.encoder.scale=0.012
  approx3: model.encoder.context=1 model.encoder.scale=0.012 solver=approx
  diag3: model.encoder.context=1 model.encoder.scale=0.04 solver=diag solver.C=0.01
  match: solver=match
  approx: solver=approx
  diag: model.encoder.scale=0.07 solver=diag solver.C=0.01
  pa: model.encoder.scale=0.07 solver=passive_aggressive
  raw_pa: initialize.normalization=false model.encoder.scale=0.001 solver=passive_aggressive
  raw_match: initialize.normalization=false model.encoder.scale=0.0003
tables:
  - title: Table 1, phone recognition
    columns: [{title: Frame error, measure: frames}, {title: Phone error}]
    rows:
      - {title: passive-aggressive, short: PA, run: pa, paper: [30.0, 33.4]}
      - {title: DIAG, run: diag, against: pa, paper: [32.9, 43.7]}
      - {title: APPROX, run: approx, against: pa, paper: [29.4, 30.0]}
      - {title: MATCH, run: match, against: pa approx, paper: [29.2, 29.7]}
      - {title: 'DIAG, three frames', run: diag3, against: diag, paper: [32.3, 45.4]}
      - {title: 'APPROX, three frames', run: approx3, against: approx, paper: [27.8, 27.9]}
      - {title: 'MATCH, three frames', run: match3, against: match, paper: [28.0, 28.0]}
  - title: The same, on features that are not standardised
    columns: [{title: Frame error, measure: frames}, {title: Phone error}]
    rows:
      - {title: passive-aggressive, short: PA, run: raw_pa, paper: [30.0, 33.4]}
      - {title: MATCH, run: raw_match, against: raw_pa, paper: [29.2, 29.7]}
