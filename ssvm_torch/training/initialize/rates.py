"""Why an utterance does not fit a model."""


def too_short(units: str, stride: int) -> str:
    """Why an utterance is left out."""
    advice = (
        f" at the model's stride of {stride} (a lower model.states_per_label needs fewer frames)"
    )
    return f"it is too short for its {units}{advice if stride > 1 else ''}"
