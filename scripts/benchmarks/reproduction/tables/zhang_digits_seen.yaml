# The settings of zhang_digits, with test speakers who are also in training.
common: >-
  experiment=zhang_digits data.root={out}/seen_speakers.csv data.noise={data}/noise
  tuning.fall_back=false
runs:
  vts: trainer.max_epochs=0
  one_slack: init_from=vts
  multiclass: init_from=vts second_pass=classifier
  cml: init_from=vts solver=lbfgs
  mwe: init_from=vts solver=lbfgs criterion=mbr
tables:
  - title: The same systems, on new recordings of the training speakers
    columns:
      - {title: Clean, only: testa/clean}
      - {title: Set A, only: 'testa/.*SNR\d'}
      - {title: Set B, only: 'testb/.*SNR\d'}
      - {title: Set C, only: 'testc/.*SNR\d'}
      - {title: All, only: 'SNR\d'}
    rows:
      - {title: HMM with VTS, short: VTS, run: vts/baseline, paper: [9.5]}
      - {title: multi-class SVM, run: multiclass, against: vts/baseline, paper: [8.3]}
      - {title: 'segmental CRF, CML', run: cml, against: vts/baseline, paper: [8.1]}
      - {title: 'segmental CRF, MWE', short: MWE, run: mwe, against: vts/baseline, paper: [7.8]}
      - {title: '1-slack, optimised', run: one_slack, against: vts/baseline mwe, paper: [7.5]}
