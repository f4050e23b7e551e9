"""The shipped notebook runs in a real Jupyter kernel, and shows what its text promises."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[1] / "examples" / "design.ipynb"


def test_the_notebook_goes_from_dimensions_to_a_passing_test(tmp_path, monkeypatch):
    for name in ("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)  # stored outputs would go out of date
    NotebookClient(notebook, timeout=600, startup_timeout=300, resources={"metadata": {"path": tmp_path}}).execute()

    code = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    rig, ringing, design, verdict, flipped, run, _, stepped = (outputs[-1].get("data") for outputs in code)
    assert "laser: displacement at 0.3 m, in mm" in rig["text/html"]
    assert "PPF for mode 1, from laser to drive" in design["text/html"]
    assert "Verified, by a Lyapunov certificate." in verdict["text/html"]
    assert "UNSTABLE" in flipped["text/html"]
    assert "mode 1 (" in flipped["text/html"]
    assert "verified stable" in run["text/html"]
    assert all("data:image/png" in shown["text/html"] for shown in (ringing, design, verdict, flipped, run))
    assert "1 passed" in "".join(output.text for output in code[-2])
    assert "image/png" in stepped
    assert "The energy fell to 0.0" in code[-1][0].text
