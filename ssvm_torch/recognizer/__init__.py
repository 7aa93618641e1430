"""Trained models: load, save, transcribe, align and score."""

from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.recognizer.base import Recognizer
from ssvm_torch.recognizer.ctc import CtcRecognizer
from ssvm_torch.recognizer.phones import PhoneRecognizer
from ssvm_torch.recognizer.speaker import Speaker
from ssvm_torch.recognizer.storage import load
from ssvm_torch.recognizer.stream import Stream, Update
from ssvm_torch.recognizer.words import WordRecognizer

__all__ = [
    "CtcRecognizer",
    "PhoneRecognizer",
    "Recognizer",
    "Speaker",
    "Stream",
    "Transcription",
    "Update",
    "WordRecognizer",
    "load",
]
