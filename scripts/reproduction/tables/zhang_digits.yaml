common: >-
  experiment=zhang_digits data.root={data}/fsdd data.noise={data}/noise
  data.second_pass_utterances=[*multi*]
runs:
  vts: trainer.max_epochs=0
  hmm: trainer.max_epochs=0 adaptation=none second_pass=none
  one_slack: init_from=vts solver.C=0.1 criterion.margin=15
  n_slack: init_from=vts solver.C=0.1 criterion.margin=15 solver=n_slack
  fixed: >-
    init_from=vts solver.C=0.1 criterion.margin=15 solver=n_slack second_pass.segmentation=fixed
  prior: init_from=one_slack solver.C=0.1 criterion.margin=15 solver.prior=start
  linear: >-
    init_from=vts criterion.margin=5 second_pass.segmentation=fixed
    second_pass.kernel={kernel:linear,budget:100}
  quadratic: >-
    init_from=vts criterion.margin=5 second_pass.segmentation=fixed
    second_pass.kernel={kernel:polynomial,gamma:1e-3,budget:100}
  derivatives: >-
    init_from=vts solver=adam solver.lr=0.001 criterion=hinge criterion.margin=15
    trainer.max_epochs=2 second_pass.derivatives=true
  voting: init_from=vts second_pass=classifier second_pass.scheme=voting
  multiclass: init_from=vts second_pass=classifier
  cml: init_from=vts solver=adam solver.lr=0.001 criterion=cml trainer.max_epochs=3
  mwe: init_from=vts solver=adam solver.lr=0.003 criterion=mbr trainer.max_epochs=3
tables:
  - title: Tables 8.1, 8.3, 8.6, 8.8 and 8.9, word error from 20 to 0 dB
    columns:
      - {title: Set A, only: 'testa/.*SNR\d'}
      - {title: Set B, only: 'testb/.*SNR\d'}
      - {title: Set C, only: 'testc/.*SNR\d'}
      - {title: All, only: 'SNR\d'}
    rows:
      - {title: HMM, run: hmm, paper: [43.9, 46.6, 35.7, 43.3]}
      - {title: HMM with VTS, short: VTS, run: vts/baseline, against: hmm, paper: [9.8, 9.1, 9.5, 9.5]}
      - {title: voted binary SVMs, short: voted, run: voting, against: vts/baseline, paper: [9.1, 8.6, 9.3, 8.9]}
      - {title: multi-class SVM, short: multi-class, run: multiclass, against: vts/baseline voting, paper: [8.3, 8.1, 8.6, 8.3]}
      - {title: 'segmental CRF, CML', short: CML, run: cml, against: vts/baseline, paper: [8.1, 7.7, 8.3, 8.1]}
      - {title: 'segmental CRF, MWE', short: MWE, run: mwe, against: vts/baseline cml, paper: [8.1, 7.4, 8.2, 7.8]}
      - {title: 'n-slack, fixed segmentation', short: fixed, run: fixed, against: vts/baseline multiclass mwe, paper: [7.8, 7.3, 8.0, 7.6]}
      - {title: 'n-slack, optimised', short: n-slack, run: n_slack, against: vts/baseline fixed, paper: [7.6, 7.1, 7.8, 7.4]}
      - {title: '1-slack, optimised', short: 1-slack, run: one_slack, against: vts/baseline, paper: [7.6, 7.3, 7.9, 7.5]}
      - {title: with that as the prior, run: prior, against: vts/baseline one_slack, paper: [7.5, 7.1, 7.9, 7.4]}
      - {title: linear kernel, short: linear, run: linear, against: vts/baseline, paper: [7.9, 7.3, 8.0, 7.7]}
      - {title: degree-2 kernel, run: quadratic, against: vts/baseline linear, paper: [7.6, 7.1, 7.9, 7.5]}
      - {title: 'with derivative features, hinge by Adam', run: derivatives, against: vts/baseline}
  - title: Table 8.7, word error at each signal-to-noise ratio
    columns:
      - {title: Clean, only: testa/clean}
      - {title: 20 dB, only: SNR20/}
      - {title: 15 dB, only: SNR15/}
      - {title: 10 dB, only: SNR10/}
      - {title: 5 dB, only: SNR5/}
      - {title: 0 dB, only: SNR0/}
      - {title: 20 to 0 dB, only: 'SNR\d'}
    rows:
      - {title: HMM with VTS, short: VTS, run: vts/baseline, paper: [1.6, 2.4, 4.3, 10.7, 28.5, 9.5]}
      - {title: multi-class SVM, run: multiclass, against: vts/baseline, paper: [1.4, 2.0, 3.6, 9.1, 25.4, 8.3]}
      - {title: 'segmental CRF, CML', short: CML, run: cml, against: vts/baseline, paper: [1.4, 2.0, 3.6, 8.8, 24.5, 8.1]}
      - {title: 'n-slack, fixed', run: fixed, against: cml, paper: [1.2, 1.8, 3.4, 8.5, 23.5, 7.6]}
