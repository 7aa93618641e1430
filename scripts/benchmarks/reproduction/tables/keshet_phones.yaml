common: data.root={data}/arctic
runs:
  published: >-
    experiment=keshet_phones data.trim=[pau] model.durations.thresholds=[5,10,15,20,25,30,35,40]
    model.durations.weight=0.02 solver.average=false solver.steps_per_pass=4 trainer.max_epochs=4
  averaged: >-
    experiment=keshet_phones data.trim=[pau] model.durations.thresholds=[5,10,15,20,25,30,35,40]
    model.durations.weight=0.02
  trimmed: experiment=keshet_phones data.trim=[pau]
  whole: experiment=keshet_phones
  hmm: >-
    experiment=gaussian_hmm data.trim=[pau] data.train_folded=true model.states_per_label=5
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
      - {title: 'kernels, as published', short: as published, run: published, against: hmm, paper: [20.8, 3.7, 33.7, 58.2]}
      - {title: with averaged weights, short: averaged, run: averaged, against: published}
      - {title: and duration thresholds from one frame, run: trimmed, against: averaged hmm}
      - {title: '**the default**: that, with the end silences kept', run: whole}
