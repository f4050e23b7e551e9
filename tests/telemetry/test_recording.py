"""MCAP files, and what is made of them, as other libraries read them."""

import json
import tracemalloc
from pathlib import Path

import jsonschema
import numpy as np
import pyarrow.parquet
import pytest
import scipy.io
from mcap.reader import make_reader
from mcap.writer import Writer
from mcap_protobuf.decoder import DecoderFactory

import hil
from hil.telemetry.payloads import run_info
from hil.telemetry.recorder import Recorder
from tests.support.rigs import assert_same_bits, layout_of, small_rig
from tests.support.steered import Steered, record

READERS = {
    "csv": lambda path: {
        name: rows[name] for rows in [np.genfromtxt(path, delimiter=",", names=True)] for name in rows.dtype.names
    },
    "npz": lambda path: dict(np.load(path)),
    "mat": lambda path: {name: values[:, 0] for name, values in scipy.io.loadmat(path).items() if name[0] != "_"},
    "parquet": lambda path: pyarrow.parquet.read_table(path).to_pydict(),
    "mcap": lambda path: hil.read_recording(path).trace,
}


@pytest.fixture
def recording(command):
    command("simulate", "laminate", "--duration=3", "--output=run.mcap")
    return Path("run.mcap")


def test_the_mcap_packages_own_readers_decode_it_by_its_index_and_schemas(recording):
    expected = hil.simulate("laminate", 3).trace
    with recording.open("rb") as file:
        reader = make_reader(file, validate_crcs=True, decoder_factories=[DecoderFactory()])
        samples = list(reader.iter_decoded_messages("samples"))
        events = [
            (json.loads(schema.data), json.loads(message.data)) for schema, _, message in reader.iter_messages("events")
        ]
        (described,), summary = reader.iter_metadata(), reader.get_summary()
    assert_same_bits({name: [getattr(one.decoded_message, name) for one in samples] for name in expected}, expected)
    assert set(np.diff([one.message.log_time for one in samples])) == {500_000}
    assert len(summary.chunk_indexes) == summary.statistics.chunk_count > 1
    assert samples[0].channel.metadata["tip_deflection"] == "m"
    for schema, event in events:
        jsonschema.validate(event, schema)
    assert [event["kind"] for _, event in events] == ["connected", "started", "ended"]
    assert (
        described.metadata["format"] == "1" and json.loads(described.metadata["info"])["config"]["tip"]["mass"] == 0.01
    )


@pytest.mark.parametrize("ending", READERS)
def test_every_export_and_every_output_keeps_every_bit(command, recording, ending):
    assert command("export", recording, f"é x.{ending.upper()}", "--json").json["rows"] == 6001
    command("simulate", "laminate", "--duration=3", f"--output=direct.{ending}")
    for path in (f"é x.{ending.upper()}", f"direct.{ending}"):
        assert_same_bits(READERS[ending](path), hil.simulate("laminate", 3).trace)


def test_a_recording_of_format_1_opens_whole_and_replays():
    path = Path(__file__).with_name("format-1.mcap")
    run, again = hil.read_recording(path), hil.replay(path)
    assert len(run.trace["tick"]) == run.summary["ticks"] + 1 == 121
    assert again.summary["changes"] == run.summary["changes"] == 9
    for name in ("tip_deflection", "beam_energy"):  # another processor rounds differently
        assert again.trace[name] == pytest.approx(run.trace[name], abs=1e-9 * np.abs(run.trace[name]).max())


def test_a_file_cut_anywhere_gives_its_rows_so_far_and_export_makes_it_whole(command, recording):
    data, expected, counts = recording.read_bytes(), hil.read_recording(recording).trace, []
    for size in [*np.linspace(20_000, len(data), 12, endpoint=False).astype(int), len(data) - 3]:
        Path("cut.mcap").write_bytes(data[:size])
        result = command("export", "cut.mcap", "whole.mcap", "--overwrite", "--json")
        counts.append(rows := result.json["rows"])
        assert "cut short" in result.err and not result.json["whole"]
        with Path("whole.mcap").open("rb") as file:
            assert make_reader(file).get_summary().statistics.message_count >= rows
        assert hil.read_recording("whole.mcap").trace["tip_angle"].tolist() == expected["tip_angle"][:rows].tolist()
    assert counts == sorted(counts) and counts[0] == 0 < counts[-3] < counts[-1] == 6001


def test_damage_never_passes_as_data():
    run = Steered(small_rig()).run(50)
    data, random = Path(record(run, small_rig())).read_bytes(), np.random.default_rng(0)
    for place in random.integers(0, len(data), 150):
        Path("bad.mcap").write_bytes(data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :])
        try:
            trace = hil.read_recording("bad.mcap").trace
        except hil.InputError:
            continue
        if len(trace["tick"]):
            assert_same_bits(trace, run.trace)
            assert hil.replay("bad.mcap").summary["identical"]


def foreign_mcap(**described):
    with Path("a.mcap").open("wb") as file:
        writer = Writer(file)
        writer.start()
        if described:
            writer.add_metadata("piezo-hil", described)
        writer.finish()


@pytest.mark.parametrize("action", [("export", "a.mcap", "a.csv"), ("report", "a.mcap"), ("replay", "a.mcap")])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: None, "No such file"),
        (lambda: Path("a.mcap").mkdir(), "Is a directory"),
        (lambda: Path("a.mcap").touch(), "not a recording"),
        (lambda: Path("a.mcap").write_text("tick,time\n0,0\n"), "not a recording"),
        (foreign_mcap, "not a recording"),
        (lambda: foreign_mcap(format="2"), "its format is '2'"),
        (lambda: foreign_mcap(format="1", info="{}"), "damaged"),
    ],
)
def test_what_is_not_a_recording_is_refused(command, action, make, message):
    make()
    assert message in command(*action, status=2).err


def test_no_file_is_overwritten_unless_asked_and_the_recording_never(command, recording):
    before = recording.read_bytes()
    for name in ("a.csv", "run.html"):
        Path(name).write_text("precious")
    for words in (
        ("simulate", "paper", "--duration=1", "--output", recording),
        ("export", recording, "a.csv"),
        ("report", recording),
    ):
        assert "exists already" in command(*words, status=2).err
    assert "the recording itself" in command("export", recording, recording, "--overwrite", status=2).err
    command(
        "simulate",
        "paper",
        "--duration=1",
        "--set=controller.angle.d=-9",
        "--output",
        recording,
        "--overwrite",
        status=1,
    )
    assert recording.read_bytes() == before and Path("a.csv").read_text() == "precious"


@pytest.mark.parametrize("name", ["a.mcap", "a.csv"])
def test_memory_stays_flat(name, monkeypatch):
    monkeypatch.setattr("hil.telemetry.recorder._FLUSH_S", 0)
    columns = layout_of(small_rig()).columns
    recorder, rows, used = (
        Recorder(Path(name), False, run_info(small_rig(), "", layout_of(small_rig()))),
        np.ones((2, len(columns))),
        [],
    )
    tracemalloc.start()
    try:
        for _ in range(2):
            for _ in range(1500):
                recorder.add(rows)
            used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    recorder.close()
    assert used[1] - used[0] < 1500 * 20 and recorder.rows == 6000  # an index entry a flush would be 400 bytes
