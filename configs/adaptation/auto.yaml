# Uses cmllr where it can help, and otherwise no adaptation. It helps diagonal Gaussians on a corpus
# of 20 minutes or more that names its speakers, and a model of init_from that had an adaptation.

defaults:  # the files that this one builds on
  - cmllr

optional: true  # true leaves the adaptation out where it cannot help
rounds: 3  # how often to recognise the audio and estimate the transform again
prior_frames: 50  # a light pull towards no transform, since half a minute of speech tells much
beam: 11  # the beam of the searches from which a transform is estimated
max_frames: 24000  # the most frames of a speaker to estimate from
first_frames: 3000  # the same, for the rounds before the last
steps: 2  # steps of EM in each round
