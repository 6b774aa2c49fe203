"""Ctrl-C gives one line, however early it comes."""

import subprocess
import sys

import pytest

PROGRAM = """
import sys

class Interrupting:
    def find_spec(self, name, *_):
        if name == "numpy":
            try:
                raise KeyboardInterrupt
            except KeyboardInterrupt:
                {then}

sys.meta_path.insert(0, Interrupting())
from napari_tvnmf.cli import main
sys.exit(main(["info", "a.hdr"]))
"""


@pytest.mark.parametrize("then", ["raise", "raise ImportError('disguised')"])
def test_ctrl_c_while_the_libraries_load(then):
    command = [sys.executable, "-c", PROGRAM.format(then=then)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.split(".")[0].strip()) == (130, "tvnmf: stopped")
