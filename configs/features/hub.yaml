# The input of the pretrained network in model.encoder. It needs the extra `pretrained`.

_target_: ssvm_torch.features.HubFrontEnd  # the front end's class
name: ${oc.select:model.encoder.name,hf:openai/whisper-small}  # the network whose input it makes
