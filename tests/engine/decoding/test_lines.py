import gzip
import io

import pytest

from casegate_engine.decoding import lines as json_lines

TEXT = '{"a": "é"}\n\n{"b": 2}\n{"c": 3}'


@pytest.mark.parametrize("chunk", [1, 5, 1000])
@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (TEXT.encode(), None),
        (TEXT.replace("\n", "\r\n").encode("utf-8-sig"), None),
        (TEXT.replace("\n", "\r").encode(), None),
        (TEXT.encode("utf-16"), None),
        (TEXT.encode("utf-16-be"), None),
        (TEXT.encode("cp1252"), "cp1252"),
        (gzip.compress(TEXT[:9].encode()) + gzip.compress(TEXT[9:].encode()), None),
    ],
)
def test_lines_keep_their_bytes_and_numbers_however_they_arrive(
    monkeypatch, chunk, content, encoding
):
    monkeypatch.setattr(json_lines, "_CHUNK_BYTES", chunk)
    batches = json_lines.read_batches(io.BytesIO(content), encoding)
    lines = [pair for each in batches for pair in zip(each.positions, each.values, strict=True)]
    assert lines == [(1, '{"a": "é"}'.encode()), (3, b'{"b": 2}'), (4, b'{"c": 3}')]
