# CTC by a small network over a learned mix of a pretrained encoder's layers.

defaults:  # the files that this one builds on
  - common/ctc@_here_

encoder:  # the pretrained network
  _target_: ssvm_torch.features.HubEncoder  # its class
  # hf:NAME on the Hugging Face hub, or a folder of transformers' files
  name: hf:openai/whisper-small
  layers: null  # how many of its layers to keep; null keeps all
  outputs: 3  # how many evenly spaced layers are mixed
  window: null  # the most seconds that it sees at once; null is 30 for Whisper, and otherwise 40
  bfloat16: true  # whether it runs in bfloat16 where the hardware has that, in decoding too
scorer:  # the head
  _target_: ssvm_torch.scorers.LayerMix  # its class
  layers: ${model.encoder.outputs}  # how many layers it mixes
  channels: 256  # the size of each of its hidden layers
  dilations: [1, 1, 2, 3, 1, 2, 3]  # one convolution for each, with so many frames between its taps
  width: 3  # frames that a convolution looks at
  dropout: 0.1  # the share of hidden values dropped in training
