"""The library's messages name arguments, which the command shows as flags."""

import warnings

import pytest

from fewview.apps.flags.spelling import with_flags
from fewview.apps.main import fewview as group
from fewview.geometry import DataWarning, InputError

pytestmark = pytest.mark.usefixtures("quick_reports")


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Give `pixel_size`.", "Give --pixel-size."),
        ("`rows`, (`bin`) or another `output`", "--rows, (--bin) or another -o"),
        ('Give `angle_unit="deg"` or `overwrite=True`.', "Give --angle-unit deg or --overwrite."),
        ("`grid` and `source` are no flags.", None),
        ("/data/`size`/scan and `size`.mha are missing.", None),
        ("my `rows` scan is missing.", None),
    ],
)
def test_arguments_become_flags(message, shown):
    typed = ["reconstruct", "my `rows` scan"]
    assert with_flags(message, group.commands["reconstruct"], typed) == (shown or message)


def test_the_command_shows_every_warning_and_error_with_flags(fewview, monkeypatch):
    def open_scan(*_, **__):
        warnings.warn("Check `angles`.", DataWarning, stacklevel=1)
        warnings.warn("A reader's own remark.", UserWarning, stacklevel=1)
        raise InputError("Give `pixel_size`.")

    monkeypatch.setattr("fewview.filters.workflow.job.open_scan", open_scan)
    assert fewview("info", "scan", status=2).err.splitlines() == [
        "Warning: Check --angles.",
        "Warning: A reader's own remark.",
        "Error: Give --pixel-size.",
    ]
