# init_from=DIR on the command line gives it a trained words_gmm as its first pass.
common: >-
  experiment=zhang_words data.root={data}/mini_librispeech tuning.fall_back=false
  data.lexicon={data}/librispeech_language/lexicon.txt
  data.language_model={data}/librispeech_language/lm.arpa.gz
runs:
  hmm: trainer.max_epochs=0
  svm: init_from=hmm
  tree: init_from=hmm second_pass.leaves=120
  cml0: init_from=hmm solver=lbfgs solver.C=0.0001
  cml1: init_from=hmm solver=lbfgs solver.C=0.0005
  cml2: init_from=hmm solver=lbfgs solver.C=0.005
  mpe0: init_from=hmm solver=lbfgs criterion=mbr solver.C=0.0001
  mpe1: init_from=hmm solver=lbfgs criterion=mbr solver.C=0.0005
  mpe2: init_from=hmm solver=lbfgs criterion=mbr solver.C=0.005
tables:
  - title: Table 8.13, word error on clean speech
    columns: [{title: Dev, split: dev}, {title: Test}]
    rows:
      - {title: HMM, run: hmm/baseline, paper: [7.3]}
      - {title: 'segmental CRF, CML, C = {solver.C}', short: CML, run: cml0|cml1|cml2, against: hmm/baseline}
      - {title: 'segmental CRF, MPE, C = {solver.C}', short: MPE, run: mpe0|mpe1|mpe2, against: hmm/baseline}
      - {title: '**structured SVM**', short: SVM, run: svm, against: hmm/baseline cml0|cml1|cml2 mpe0|mpe1|mpe2, paper: [6.8]}
      - {title: with 120 rows of weights by a tree, run: tree, against: svm}
