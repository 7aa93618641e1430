common: data.root={data}/an4 tuning.fall_back=false
runs:
  hmm: experiment=words_triphone
  aligner: >-
    experiment=keshet_aligner data.root={data}/timit_sample
    data.test_speakers=[dr7*,dr8*] data.dev_speakers=[dr6*]
  hmm_aligner: >-
    experiment=keshet_aligner data.root={data}/timit_sample second_pass=none trainer.max_epochs=0
    data.test_speakers=[dr7*,dr8*] data.dev_speakers=[dr6*]
  kernel: experiment=keshet_words init_from=hmm second_pass.kernel={kernel:rbf,budget:500}
  linear: experiment=keshet_words init_from=hmm
  untrained: experiment=keshet_words init_from=hmm trainer.max_epochs=0
tables:
  - title: Word recognition
    columns: [{title: Word error}]
    rows:
      - {title: HMM, run: hmm}
      - {title: untrained, run: untrained, against: hmm}
      - {title: '**linear**', short: linear, run: linear, against: hmm}
      - {title: kernel, run: kernel, against: hmm linear}
  - title: Phone boundaries
    columns:
      - {title: Over 10 ms, measure: beyond 10}
      - {title: Over 20 ms, measure: beyond 20}
      - {title: Over 40 ms, measure: beyond 40}
      - {title: Mean in ms, measure: distance}
    rows:
      - {title: HMM, run: hmm_aligner}
      - {title: large-margin aligner, run: aligner, against: hmm_aligner}
