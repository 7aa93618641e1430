common: experiment=sha_saul data.root={data}/arctic
runs:
  utterance8: model.scorer.components=8
  frame8: model.scorer.components=8 criterion=frame_margin
  utterance4: model.scorer.components=4
  frame4: model.scorer.components=4 criterion=frame_margin
  utterance2: model.scorer.components=2
  frame2: model.scorer.components=2 criterion=frame_margin
  utterance1: model.scorer.components=1
  frame1: model.scorer.components=1 criterion=frame_margin
  solver1: model.scorer.components=1 solver=semidefinite
tables:
  - title: Tables 2 and 3, phone recognition
    columns: [{title: Frame error, measure: frames}, {title: Phone error}]
    rows:
      - {title: '1 component, EM', short: EM, run: utterance1/baseline, paper: [45, 40.1]}
      - {title: frame margin, run: frame1, against: utterance1/baseline, paper: [37, 36.3]}
      - {title: utterance margin, run: utterance1, against: utterance1/baseline frame1, paper: [30, 31.2]}
      - {title: that by their solver, run: solver1, against: utterance1/baseline, paper: [30, 31.2]}
      - {title: '2 components, EM', short: EM, run: utterance2/baseline, paper: [45, 36.5]}
      - {title: frame margin, run: frame2, against: utterance2/baseline, paper: [36, 33.5]}
      - {title: utterance margin, run: utterance2, against: utterance2/baseline frame2, paper: [29, 30.8]}
      - {title: '4 components, EM', short: EM, run: utterance4/baseline, paper: [42, 34.7]}
      - {title: frame margin, run: frame4, against: utterance4/baseline, paper: [35, 32.6]}
      - {title: utterance margin, run: utterance4, against: utterance4/baseline frame4, paper: [28, 29.8]}
      - {title: '8 components, EM', short: EM, run: utterance8/baseline, paper: [41, 32.7]}
      - {title: frame margin, run: frame8, against: utterance8/baseline, paper: [34, 31.0]}
      - {title: utterance margin, run: utterance8, against: utterance8/baseline frame8, paper: [27, 28.2]}
