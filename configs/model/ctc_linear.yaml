# CTC by one linear layer on a pretrained encoder, as transformers has it. The encoder is tuned.

defaults:  # the files that this one builds on
  - common/ctc@_here_

encoder:  # the pretrained network
  _target_: ssvm_torch.features.HubEncoder  # its class
  # hf:NAME on the Hugging Face hub, or a folder of transformers' files
  name: hf:facebook/wav2vec2-base-960h
  layers: null  # how many of its layers to keep; null keeps all
  window: null  # the most seconds that it sees at once; null is 30 for Whisper, and otherwise 40
scorer:  # the head
  _target_: ssvm_torch.scorers.Linear  # its class
