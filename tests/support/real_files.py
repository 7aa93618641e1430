"""Writes small folders of recordings and texts."""

import io

import av
import numpy as np
import soundfile

from ssvm_torch.corpora import read_corpus

RATE = 16000


# Noise, and then a tone that a coder with a variable rate spends little on.
SOUND = np.concatenate(
    [np.random.default_rng(0).uniform(-0.3, 0.3, RATE), 0.3 * np.sin(np.arange(3 * RATE) / 9)]
).astype(np.float32)


def folder(root, **files):
    """`a_txt="..."` writes a.txt, and `a_wav=None` four seconds of sound."""
    for name, text in files.items():
        path = root / ".".join(name.rsplit("_", 1))
        soundfile.write(path, SOUND, RATE) if text is None else path.write_text(text, "utf-8")
    return root


def said(root):
    return [(u.speaker, u.source.span, u.text) for u in read_corpus(root).utterances]


class Pipe(io.BytesIO):
    seek = tell = None

    def seekable(self):
        return False


def encode(path, container, codec, piped=False, delay=0, **options):
    sink = Pipe() if piped else io.BytesIO()
    with av.open(sink, "w", container) as file:
        if delay:
            video = file.add_stream("mpeg4", 5, width=16, height=16)
        stream = file.add_stream(codec, RATE, options, layout="mono")
        if delay:
            for picture in (av.VideoFrame(16, 16), None):
                file.mux(video.encode(picture))
        frame = av.AudioFrame.from_ndarray(SOUND[None], "flt", "mono")
        frame.rate, frame.pts = RATE, delay * RATE
        file.mux([*stream.encode(frame), *stream.encode(None)])
    path.write_bytes(sink.getvalue())
    return path
