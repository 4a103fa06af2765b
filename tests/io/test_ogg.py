import io

import av
import numpy as np
import pytest

from melodyhmm.io.audio import stream_audio


def link(hz, rate, codec="libopus"):
    """Encode two seconds of a sine as a whole Ogg stream."""
    samples = (9000 * np.sin(2 * np.pi * hz * np.arange(2 * rate) / rate)).astype(np.int16)
    frame = av.AudioFrame.from_ndarray(samples[None], "s16", "mono")
    frame.sample_rate = rate
    frame.pts = 0
    buffer = io.BytesIO()
    with av.open(buffer, "w", "ogg") as container:
        stream = container.add_stream(codec, rate=rate, layout="mono")
        container.mux(stream.encode(frame) + stream.encode(None))
    return buffer.getvalue()


def heard(data, path):
    """Decode a file, and give the strongest frequency, in Hz, in the middle of every two seconds."""
    path.write_bytes(data)
    samples = np.concatenate(list(stream_audio(path, 8000)))
    return [np.abs(np.fft.rfft(samples[at : at + 8000])).argmax() for at in range(4000, len(samples), 16000)]


def test_every_link_is_read(tmp_path):
    assert heard(link(300, 48000) + link(500, 22050, "flac") + link(700, 16000), tmp_path / "a.ogg") == [300, 500, 700]


@pytest.mark.parametrize("kept", [30, 60])
def test_a_damaged_link_is_reported_and_loses_no_other(kept, tmp_path, caplog):
    assert heard(link(300, 48000) + link(500, 48000)[:kept] + link(700, 48000), tmp_path / "a.ogg") == [300, 700]
    assert "left out the stream at byte" in caplog.text
