common: experiment=zhang_lattices data.root={data}/an4 data.noise={data}/noise
runs:
  vts: trainer.max_epochs=0
  vat: trainer.max_epochs=0 em.adaptive_iterations=2
  cml: init_from=vts solver=adam criterion=cml solver.lr=0.003 trainer.max_epochs=6
  joint: >-
    init_from=cml solver=adam criterion=hinge solver.lr=0.0003 trainer.max_epochs=1
    second_pass.joint=true
  hmm: trainer.max_epochs=0 adaptation=none second_pass=none
  network: >-
    init_from=vts solver=adam criterion=cml solver.lr=0.002 trainer.max_epochs=6
    second_pass.network={channels:96} frame_loss.epochs=4
  svm: init_from=cml criterion.margin=2
  mpe: init_from=vts solver=adam criterion=mbr solver.lr=0.001 trainer.max_epochs=6
  vat_cml: init_from=vat solver=adam criterion=cml solver.lr=0.003 trainer.max_epochs=6
  vat_svm: init_from=vat_cml criterion.margin=2
tables:
  - title: Tables 8.10 and 8.11, word error
    columns:
      - {title: Clean, only: testa/clean}
      - {title: Noise, only: 'test[ab]/.*SNR'}
      - {title: Noise and channel, only: testc/}
      - {title: All}
    rows:
      - {title: HMM, run: hmm}
      - {title: HMM with VTS, short: VTS, run: vts/baseline, against: hmm, paper: [7.1, 15.3, 23.1, 17.8]}
      - {title: 'segmental CRF, CML', short: CML, run: cml, against: vts/baseline, paper: [7.2, 14.7, 22.8, 17.4]}
      - {title: 'segmental CRF, MPE', run: mpe, against: vts/baseline, paper: [7.3, 14.7, 22.7, 17.4]}
      - {title: structured SVM, short: SVM, run: svm, against: vts/baseline cml, paper: [7.4, 14.2, 21.9, 16.8]}
      - {title: CRF with neural posteriors, run: network, against: vts/baseline cml}
      - {title: margin weights and HMM trained jointly, run: joint, against: vts/baseline svm}
      - {title: HMM with adaptive training, short: VAT, run: vat/baseline, against: vts/baseline, paper: [8.6, 13.8, 20.1, 16.0]}
      - {title: its segmental CRF, short: its CRF, run: vat_cml, against: vat/baseline, paper: [7.8, 13.6, 20.2, 15.8]}
      - {title: its structured SVM, run: vat_svm, against: vat/baseline vat_cml, paper: [7.5, 13.3, 19.6, 15.4]}
