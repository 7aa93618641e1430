"""What belongs to one speaker, as a value that the caller holds."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Speaker:
    """What a model has learnt about one voice. Get one from `model.speaker(recordings)`.

    Pass it as `speaker=` to that model's `transcribe` or `align`. The model itself does not change,
    so threads can share it, each with a speaker of its own.

    Args:
        transform: [F, F + 1], the speaker's transform of the features or of the means. None if the
            model has no speaker transforms.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/words")
        >>> model.set_adaptation({"_target_": "ssvm_torch.adaptation.ConstrainedMllr"})
        >>> anna = model.speaker(["speech.wav"])
        >>> adapted = model.transcribe("speech.wav", speaker=anna)
        >>> adapted.score > model.transcribe("speech.wav").score
        True
    """

    transform: Tensor | None = None
