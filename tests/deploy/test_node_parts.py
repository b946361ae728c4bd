import shutil
import sqlite3
import threading
from pathlib import Path

import pytest
from pydicom import Dataset

from monai_blurct import InputError
from monai_blurct.cli.deploy import parse_recipe
from monai_blurct.deploy import node
from monai_blurct.deploy.node_config import read_node_config
from monai_blurct.deploy.receiver import Receiver
from monai_blurct.deploy.spool import Spool
from monai_blurct.deploy.worker import Outcome

CONFIG = """\
ae_title: BLURCT
port: 11112            # host defaults to 127.0.0.1
spool: spool
quiet_seconds: 10
allow: [CT1]
routes:
  - name: lung
    match: {ConvolutionKernel: FC17}
    run: [kernel, --profile, profile.json]
    send_to: {ae_title: PACS, host: 127.0.0.1, port: 4242}
"""


def config(folder, old="", new="", encoding="utf-8"):
    (folder / "node.yaml").write_text(CONFIG.replace(old, new), encoding)
    return read_node_config(folder / "node.yaml", parse_recipe)


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"old": "\n", "new": "\r\n", "encoding": "utf-16"},
        {"old": "[kernel, --profile, profile.json]", "new": "kernel --profile profile.json"},
    ],
)
def test_the_config_is_read_with_paths_from_its_own_folder(form, tmp_path):
    read = config(tmp_path, **form)
    assert (str(read.address), read.spool, read.quiet_seconds, read.allow) == (
        "BLURCT at 127.0.0.1:11112",
        tmp_path / "spool",
        10,
        ("CT1",),
    )
    assert read.routes["lung"].recipe.options == {"profile": str(tmp_path / "profile.json"), "method": "modl"}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("quiet_seconds", "quiet_second", "did you mean quiet_seconds"),
        ("11112", "70000", "port must be"),
        ("10\n", "10 s\n", "no unit"),
        ("[CT1]", "[]", "needs allow"),
        ("[CT1]", "CT1, CT2", "no comma"),
        ("BLURCT", "A" * 17, "16 ASCII"),
        ("ConvolutionKernel", "ConvolutionKernal", "did you mean ConvolutionKernel"),
        ("name: lung", "name: ../lung", "a name has"),
        ("name: lung", "name: lung\n    name: liver", "twice"),
        ("[kernel,", "[reconstruct,", "must be kernel"),
        ("--profile,", "--profil,", "--profil"),
        ("profile.json", "profile.json, --report, r.html", "single run"),
        ("host: 127.0.0.1, ", "", "send_to needs host"),
        ("spool: spool", "spool: spool\ntls: {certificate: absent.pem}", "no file"),
        ("spool: spool", "spool: spool\ntls: true", "certificate"),
        ("spool: spool", "spool: spool\nformat_version: 2", "upgrade"),
    ],
)
def test_mistakes_are_named(old, new, cause, tmp_path):
    with pytest.raises(InputError, match=f"node.yaml: .*{cause}"):
        config(tmp_path, old, new)


def test_a_profile_for_another_kernel_stops_the_start(blurct, profile_file, tmp_path):
    config(tmp_path), shutil.copy(profile_file, tmp_path / "profile.json")
    error = blurct("serve", tmp_path / "node.yaml", exit_code=2).stderr
    assert "route lung" in error and "FC17" in error and not (tmp_path / "spool").exists()


@pytest.mark.parametrize(
    ("match", "is_taken"),
    [
        ("{ConvolutionKernel: br40d}", True),
        ("{ConvolutionKernel: 'Br40d\\3'}", True),
        ("{ConvolutionKernel: [B30f, Br4*], SliceThickness: 1}", True),
        ("{SeriesDescription: '*[low]*'}", True),
        ("{ConvolutionKernel: Br40}", False),
        ("{ConvolutionKernel: Br40d, BodyPartExamined: CHEST}", False),
    ],
)
def test_matching(match, is_taken, tmp_path):
    header = Dataset()
    header.ConvolutionKernel, header.SliceThickness, header.SeriesDescription = (
        ["Br40d", "3"],
        "1.00",
        "Chest [low] dose",
    )
    assert config(tmp_path, "{ConvolutionKernel: FC17}", match).routes["lung"].takes(header) is is_taken


def test_an_image_stays_until_every_route_is_done_with_it(tmp_path):
    spool = Spool(tmp_path, 10**6)
    spool.store("i", "s", ["a", "b"], b"pixels")
    for route, remaining in (("a", 1), ("b", 0)):
        (output := spool.new_output()).mkdir()
        spool.finish(spool.work("s", route), output, "derived")
        assert len(list(tmp_path.glob("incoming/*/*"))) == remaining
    assert not spool.store("i", "s", ["a", "b"], b"pixels") and len(spool.deliveries()) == 2


def test_a_spool_of_format_1_opens_whole(tmp_path):
    for name in (
        "incoming/s1/i1.dcm",
        "incoming/s2/i2.dcm",
        "outgoing/d1/CT000001.dcm",
        "aside/s2-lung/reason.txt",
        "incoming/s1/unacknowledged.dcm",
        "outgoing/unfinished/CT000001.dcm",
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True), (tmp_path / name).write_text("content")
    with sqlite3.connect(tmp_path / "spool.sqlite") as ledger:
        ledger.executescript((Path(__file__).parents[1] / "data" / "spool-version-1.sql").read_text())
    spool = Spool(tmp_path, 10**6)
    assert spool.waiting() == [("s1", "lung")] and [delivery.folder.name for delivery in spool.deliveries()] == ["d1"]
    assert sorted(file.parent.name for file in tmp_path.rglob("*.dcm")) == ["d1", "s1", "s2"] and spool.is_derived("s4")
    shutil.rmtree(tmp_path / "aside" / "s2-lung"), spool.tidy()
    assert not (tmp_path / "incoming" / "s2").exists()


def test_a_spool_is_not_shared_and_takes_over_no_folder(tmp_path):
    first = Spool(tmp_path / "spool", 1)
    for folder, cause in ((first.folder, "another node"), (tmp_path, "no spool")):
        with pytest.raises(InputError, match=cause):
            Spool(folder, 1)


def test_a_series_that_crashes_the_worker_is_tried_once_more(tmp_path):
    class Crashing:
        calls = 0

        def convert(self, *_):
            self.calls += 1
            return Outcome("crashed", "it crashed")

    settings, worker = config(tmp_path, "quiet_seconds: 10", "quiet_seconds: 0.05"), Crashing()
    spool = Spool(settings.spool, 10**6)
    spool.store("i", "s", ["lung"], b"pixels")
    dispatcher = node._Dispatcher(settings, spool, Receiver(settings, spool), worker, threading.Event())
    while spool.waiting():
        dispatcher.convert_next()
    assert worker.calls == 2 and "it crashed" in (settings.spool / "aside" / "s-lung" / "reason.txt").read_text()
    spool.retry()
    assert spool.waiting() == [("s", "lung")]
