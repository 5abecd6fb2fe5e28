import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import time

import nbformat
import pytest
from playwright.sync_api import expect

from tests.notebooks.execute import LESSONS, SOLUTIONS, execute


def kinds_of_output(notebook):
    """For each cell that has no sliders, what it shows."""
    cells = [c for c in notebook.cells if c.cell_type == "code" and "@interact" not in c.source]
    return [{k for o in cell.outputs for k in o.get("data") or [o.name]} for cell in cells]


@pytest.mark.parametrize("path", LESSONS + SOLUTIONS, ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_a_notebook_runs_without_warnings_and_is_stored_with_its_outputs(path):
    shown = kinds_of_output(execute(path))
    assert not any("stderr" in kinds for kinds in shown)
    assert shown == kinds_of_output(nbformat.read(path, as_version=4))


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_every_exercise_has_a_solution(lesson):
    def exercises(path):
        cells = nbformat.read(path, as_version=4).cells
        return [found[1] for cell in cells if (found := re.match(r"#+ (Exercise .*)", cell.source))]

    assert len(exercises(lesson)) >= 2
    assert exercises(lesson) == exercises(lesson.parents[1] / "solutions" / lesson.name)


@pytest.fixture
def lab(tmp_path):
    """The address of the first notebook, in a JupyterLab of its own on the loopback address."""
    shutil.copy(LESSONS[0], tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port, token = probe.getsockname()[1], secrets.token_hex()
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}"]
    options += ["--expose-app-in-browser", "--LabApp.news_url=None"]
    options += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    options += ["--LabApp.extension_manager=readonly"]
    private = dict.fromkeys(["JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR"], str(tmp_path / ".own"))
    server = subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *options],
        cwd=tmp_path,
        env=os.environ | private | {"JUPYTER_TOKEN": token},
    )
    try:
        for _ in range(600):
            with socket.socket() as client:
                if server.poll() is not None or not client.connect_ex(("127.0.0.1", port)):
                    break
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}/lab/tree/{LESSONS[0].name}?token={token}"
    finally:
        server.terminate()
        server.wait()


def test_moving_a_slider_changes_the_figure(lab, chromium):
    patience = {"timeout": 120_000}
    page = chromium.new_page(
        viewport={"width": 1300, "height": 4000}  # JupyterLab draws only the cells in view
    )
    page.goto(lab)
    expect(page.get_by_text("| Idle")).to_be_visible(**patience)
    page.evaluate("() => { jupyterapp.commands.execute('notebook:run-all-cells') }")
    figure = page.locator(".widget-interact img")
    expect(figure).to_be_visible(**patience)
    before = figure.get_attribute("src")
    page.locator(".widget-interact .noUi-target").nth(1).click(position={"x": 20, "y": 2})
    expect(page.locator(".widget-readout").nth(1)).not_to_have_text("1.00")
    expect(figure).not_to_have_attribute("src", before, **patience)
    expect(figure).to_be_visible(**patience)
