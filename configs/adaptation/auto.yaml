# cmllr where it can help: for diagonal Gaussians, on a corpus of some size that names its speakers,
# or where the model of init_from has an adaptation. Otherwise none.

defaults:  # the files that this one builds on
  - cmllr

optional: true  # whether a run that it does not suit goes without it
beam: 11  # of the searches from which a transform is estimated
max_frames: 24000  # of a speaker's, from which it is estimated
first_frames: 3000  # the same, for the rounds before the last
steps: 2  # of EM in each round
