# A frozen encoder, whose output is cached. It needs the extra `pretrained`.
_target_: ssvm_torch.features.Pretrained
name: facebook/wav2vec2-base-960h  # on the Hugging Face hub, or a folder
layers: 8                          # null keeps all
sample_rate: 16000
