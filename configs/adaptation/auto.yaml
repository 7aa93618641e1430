# cmllr where it can help: for diagonal Gaussians, on a corpus of some size that names its speakers,
# or where the model of init_from has an adaptation. Otherwise none.

defaults:  # the files that this one builds on
  - cmllr

optional: true  # whether a run that it does not suit goes without it
beam: 8  # of the searches from which a transform is estimated
max_frames: 6000  # of a speaker's, from which it is estimated
