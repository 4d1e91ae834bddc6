"""The notebooks keep one form, and run once each with their own answers pasted in."""

import ast
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook
from support import loopback

FOLDER = Path(__file__).parents[2] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
FOR_IBM = FOLDER / "5-noise-and-ibm.ipynb"
PRELUDE = f"""
import runpy, sys, warnings
sys.addaudithook(runpy.run_path({loopback.__file__!r})["refuse_other_hosts"])
warnings.simplefilter("error")
"""
SETUP = """import importlib.util

SOURCE = ""  # If the package is missing: the path of a clone or a wheel, or a git URL.
if importlib.util.find_spec("qndm_qrng") is None:
    assert SOURCE, "qndm-qrng is not installed here. Set SOURCE above, and run this cell again."
    %pip install -q "{SOURCE}"
"""
UNANSWERED = "Not answered yet"

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def read(path):
    return nbformat.read(path, 4).cells


def execute(cells, monkeypatch):
    """Run the cells in an empty folder, outside the checkout, and fill in their outputs."""
    monkeypatch.delenv("MPLBACKEND")
    notebook = new_notebook()
    notebook.cells = [new_code_cell(PRELUDE), *cells]
    NotebookClient(notebook, timeout=300).execute()
    return notebook.cells[1:]


def tagged(cell, tag):
    return cell.cell_type == "code" and tag in cell.metadata.get("tags", [])


def outputs(cells):
    return [output for cell in cells for output in cell.get("outputs", [])]


def printed(*cells):
    return "".join(o.get("text", o.get("data", {}).get("text/plain", "")) for o in outputs(cells))


def pictures(cells):
    return sum("image/png" in output.get("data", {}) for output in outputs(cells))


def exercises(cells):
    """The question, the cell to fill in, the check and the answer of each."""
    return [cells[at - 1 : at + 3] for at, cell in enumerate(cells) if tagged(cell, "exercise")]


def solution(answer):
    (block,) = re.findall(r"```python\n(.*?)```", answer.source, re.DOTALL)
    return block


def variables(blank, answer):
    """The names that the answer sets and the exercise's comment asks for."""
    names = set()
    for node in ast.walk(ast.parse(solution(answer))):
        if isinstance(node, ast.FunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return sorted(names & set(re.findall(r"\w+", blank.source)))


def test_the_index_lists_every_notebook():
    index = (FOLDER / "README.md").read_text(encoding="utf-8")
    assert sorted(set(re.findall(r"\(([\w-]+\.ipynb)\)", index))) == [p.name for p in NOTEBOOKS]
    assert "(apparatus.png)" in index and (FOLDER / "apparatus.png").is_file()


@each_notebook
def test_a_notebook_opens_and_closes_like_the_others(path):
    cells = read(path)
    title, setup = cells[:2]
    assert title.cell_type == "markdown" and title.source.startswith("# ")
    assert "will learn" in title.source and "\n**Prerequisites.**" in title.source
    extra = "[ibm]" if path == FOR_IBM else ""
    assert tagged(setup, "setup")
    assert setup.source.startswith(SETUP.replace("{SOURCE}", "{SOURCE}" + extra))
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert re.findall(r"^## .*", prose, re.MULTILINE)[-2:] == ["## Recap", "## References"]


@each_notebook
def test_a_notebook_keeps_to_the_public_api_and_the_agreed_words(path):
    cells = read(path)
    code = [cell.source for cell in cells if cell.cell_type == "code"]
    code += [solution(answer) for *_, answer in exercises(cells)]
    assert not re.search(r"qndm_qrng\.|from qndm_qrng|qq\._", "\n".join(code))
    text = "\n".join(cell.source for cell in cells)
    assert not re.search(r"\bbatch|(?<!semi-)(?<!not )device-independent", text, re.IGNORECASE)
    if re.search(r"qq\.(run|analyze|QuantumRandom)\(", text):
        assert "pseudo-random" in text + printed(*cells)
    assert not re.search(r"/(work|home|tmp|root|Users)/", text + printed(*cells))


@each_notebook
def test_a_notebook_is_stored_executed_with_its_exercises_unanswered(path):
    cells = read(path)
    assert all(cell.execution_count for cell in cells if cell.cell_type == "code")
    assert pictures(cells) and "error" not in {output.output_type for output in outputs(cells)}
    assert len(exercises(cells)) == sum(tagged(cell, "check") for cell in cells) >= 2
    for question, blank, check, answer in exercises(cells):
        assert question.cell_type == answer.cell_type == "markdown"
        assert question.source.startswith("**Exercise")
        assert not ast.parse(blank.source).body and variables(blank, answer)
        assert tagged(check, "check") and printed(check).startswith(UNANSWERED)
        assert re.search(r"<details>\s*<summary>Answer</summary>", answer.source)


@each_notebook
def test_a_notebook_runs_and_its_checks_tell_its_answers_from_nonsense(path, monkeypatch):
    cells = read(path)
    stored = pictures(cells)
    for _, blank, check, answer in exercises(cells):
        nonsense = " = ".join([*variables(blank, answer), "'nonsense'"])
        trial = new_code_cell(f"{nonsense}\n{check.source}", metadata={"tags": ["trial"]})
        cells.insert(cells.index(blank), trial)
        blank.source = solution(answer)
    cells = execute(cells, monkeypatch)
    for cell in cells:
        if tagged(cell, "check"):
            assert re.search("^Correct", printed(cell), re.MULTILINE), cell.source
        elif tagged(cell, "trial"):
            hint = printed(cell)
            assert hint and not hint.startswith(("Correct", UNANSWERED)), cell.source
    lesson = [c for c in cells if not any(tagged(c, t) for t in ("exercise", "check", "trial"))]
    assert pictures(lesson) == stored


def test_the_cells_for_ibm_work_when_switched_on(ibm, monkeypatch):
    ibm.new_status = "Completed"
    code = [cell.source for cell in read(FOR_IBM) if cell.cell_type == "code"]
    sources = ["import qndm_qrng as qq", *(source for source in code if "USE_IBM" in source)]
    assert "USE_IBM = False" in sources[1] and "max_qpu_seconds" in sources[1]
    cells = [new_code_cell(source.replace("= False", "= True")) for source in sources]
    assert execute(cells, monkeypatch)[-1].outputs[-1].text.startswith("CERTIFIED")
    assert len(ibm.jobs) == 1
