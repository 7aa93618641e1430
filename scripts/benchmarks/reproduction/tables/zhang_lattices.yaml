common: >-
  experiment=zhang_lattices data.root={data}/an4 data.noise={data}/noise tuning.fall_back=false
runs:
  vts: trainer.max_epochs=0
  svm: init_from=vts
  vat: init_from=vts trainer.max_epochs=0 em.adaptive_iterations=2
  vat_svm: init_from=vat
  mpe: >-
    init_from=vat trainer.max_epochs=0 criterion=mbr alternation.rounds=1 alternation.weights=false
  mpe_svm: init_from=mpe
  alternated: init_from=vts alternation.rounds=2
  network: >-
    init_from=vts solver=adam criterion=cml solver.C=null solver.prior=zero solver.lr=0.002
    trainer.max_epochs=6 second_pass.network={channels:96} frame_loss.epochs=4
tables:
  - title: Tables 8.10 to 8.12 and appendix A, word error in noise
    columns:
      - {title: Clean, only: testa/clean}
      - {title: Noise, only: 'test[ab]/.*SNR'}
      - {title: Noise and channel, only: testc/}
      - {title: All}
    rows:
      - {title: HMM with VTS, short: VTS, run: vts/baseline, paper: [7.1, 15.3, 23.1, 17.8]}
      - {title: its structured SVM, short: SVM, run: svm, against: vts/baseline, paper: [7.4, 14.2, 21.9, 16.8]}
      - {title: that alternated twice with the HMMs, run: alternated, against: svm}
      - {title: a CRF with neural posteriors, run: network, against: vts/baseline}
      - {title: HMM with adaptive training, short: VAT, run: vat/baseline, against: vts/baseline, paper: [8.6, 13.8, 20.1, 16.0]}
      - {title: its structured SVM, run: vat_svm, against: vat/baseline, paper: [7.5, 13.3, 19.6, 15.4]}
      - {title: that HMM trained by MPE, short: MPE, run: mpe_svm/baseline, against: vat/baseline, paper: [7.2, 12.8, 19.7, 15.3]}
      - {title: its structured SVM, run: mpe_svm, against: mpe_svm/baseline, paper: [6.9, 12.7, 19.4, 15.0]}
