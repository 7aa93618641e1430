common: >-
  experiment=sha_saul_mnist data.root={out}/mnist.npz
  data.dev_speakers=[folddev] data.test_speakers=[foldtest]
runs:
  margin8: model.scorer.components=8
  margin4: model.scorer.components=4
  margin2: model.scorer.components=2
  margin1: model.scorer.components=1
tables:
  - title: Table 1, handwritten digits
    columns: [{title: Dev, split: dev}, {title: Test}]
    rows:
      - {title: '1 component, EM', short: EM, run: margin1/baseline, paper: [4.2]}
      - {title: margin, run: margin1, against: margin1/baseline, paper: [1.4]}
      - {title: '2 components, EM', short: EM, run: margin2/baseline, paper: [3.4]}
      - {title: margin, run: margin2, against: margin2/baseline, paper: [1.4]}
      - {title: '4 components, EM', short: EM, run: margin4/baseline, paper: [3.0]}
      - {title: margin, run: margin4, against: margin4/baseline, paper: [1.2]}
      - {title: '8 components, EM', short: EM, run: margin8/baseline, paper: [3.3]}
      - {title: margin, run: margin8, against: margin8/baseline, paper: [1.5]}
