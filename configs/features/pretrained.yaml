# A frozen encoder, whose output is cached. It needs the extra `pretrained`.

_target_: ssvm_torch.features.Pretrained  # the front end's class
name: facebook/wav2vec2-base-960h  # a model on the Hugging Face hub, or a folder
layers: 8  # how many transformer layers to keep; null keeps all
sample_rate: 16000  # in Hz; audio at another rate is resampled
