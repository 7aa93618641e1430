common: data.root={data}/arctic
runs:
  kernel: experiment=keshet_phones
  durations: >-
    experiment=keshet_phones model.durations.thresholds=[1,2,3,4,5,7,10,15,20,30]
    model.durations.weight=0.1
  averaged: >-
    experiment=keshet_phones model.durations.thresholds=[1,2,3,4,5,7,10,15,20,30]
    model.durations.weight=0.1 solver.average=true solver.steps_per_pass=1 trainer.max_epochs=1
  hmm: >-
    experiment=gaussian_hmm data.train_folded=true model.states_per_label=5
    model.scorer.covariance=diagonal model.scorer.components=40 trainer.max_epochs=0
tables:
  - title: Table 1, phone recognition
    columns:
      - {title: Insertions, measure: insertions}
      - {title: Deletions, measure: deletions}
      - {title: Substitutions, measure: substitutions}
      - {title: Phone error}
    rows:
      - {title: HMM, run: hmm, paper: [3.6, 10.5, 26.8, 40.9]}
      - {title: 'kernels, as published', short: as published, run: kernel, against: hmm, paper: [20.8, 3.7, 33.7, 58.2]}
      - {title: with duration thresholds from one frame, short: thresholds, run: durations, against: kernel}
      - {title: and averaged weights, run: averaged, against: durations hmm}
