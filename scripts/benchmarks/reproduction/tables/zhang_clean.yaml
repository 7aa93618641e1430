common: experiment=words_triphone data.root={data}/an4 tuning.fall_back=false
runs:
  hmm: ''
  cml: >-
    init_from=hmm second_pass=lattices second_pass.unit=phone second_pass.lattice_beam=8
    solver=adam criterion=cml solver.lr=0.001 trainer.max_epochs=4
  svm: >-
    init_from=cml second_pass=lattices second_pass.unit=phone second_pass.lattice_beam=8
    solver=one_slack solver.prior=start solver.C=0.0001 criterion.margin=2 trainer.max_epochs=100
  mllr: init_from=hmm adaptation=mllr
  cmllr: init_from=hmm adaptation=cmllr
tables:
  - title: Table 8.13 and speaker adaptation, word error on clean speech
    columns: [{title: Word error}]
    rows:
      - {title: HMM, run: hmm, paper: [7.3]}
      - {title: 'segmental CRF, CML', run: cml, against: hmm}
      - {title: structured SVM, run: svm, against: hmm, paper: [6.8]}
      - {title: HMM with MLLR, run: mllr, against: hmm}
      - {title: HMM with constrained MLLR, run: cmllr, against: hmm}
