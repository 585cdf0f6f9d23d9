"""Each package installs outside the checkout, and runs its README's snippet."""

import re
import shutil
import sys

import pytest
from conftest import ROOT, output

PYTHON = """
from types import SimpleNamespace as Some
order, customer = Some(id=1042), Some(id="c-7")
agents = {"1.0.0": lambda order, model: Some(tokens=len(model))}
"""
TYPESCRIPT = """
const [order, customer] = [{ id: 1042 }, { id: "c-7" }];
const agents: Record<string, (order: object, config: Record<string, unknown>) => Promise<{ tokens: number }>> = {
  "1.0.0": async (_, { model }) => ({ tokens: String(model).length }),
};
"""


def snippet(readme, language):
    return re.search(f"```{language}\n(.*?)```", (ROOT / readme).read_text(), re.DOTALL)[1]


def assert_it_ran(host):
    run = host.run("1042")
    assert (run["status"], run["metrics"]["tokens"]) == ("completed", len("model-1.0.0"))


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_python(host, tmp_path, source):
    pip = sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"
    if source == "wheel":
        output(*pip, "wheel", "--no-deps", ROOT / "client/python", "--wheel-dir", tmp_path)
        [package], readme = tmp_path.glob("pinion_client-*.whl"), "README.md"
    else:
        # A repository of its own, so that what is tested is the working tree and not the last commit.
        shutil.copytree(ROOT / "client/python", tmp_path / "repository/client/python")
        git = "git", "-C", tmp_path / "repository", "-c", "user.name=test", "-c", "user.email=test@example.com"
        for command in (["init"], ["add", "."], ["commit", "--message", "All"]):
            output(*git, *command)
        package, readme = f"git+file://{tmp_path}/repository#subdirectory=client/python", "client/python/README.md"
    output(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    python = tmp_path / "venv/bin/python"
    output(*pip, "--python", python, "install", package)
    output(python, "-I", "-W", "error", "-c", PYTHON + snippet(readme, "python"), cwd=tmp_path)
    assert list(tmp_path.glob("venv/lib/*/site-packages/pinion/py.typed"))
    assert_it_ran(host)


def test_typescript(host, node_project):
    (node_project / "snippet.mts").write_text(TYPESCRIPT + snippet("client/typescript/README.md", "ts"))
    output(
        ROOT / "node_modules/.bin/tsc",
        "--strict",
        "--module",
        "nodenext",
        "--target",
        "es2022",
        "snippet.mts",
        cwd=node_project,
    )
    output("node", "snippet.mjs", cwd=node_project)
    assert_it_ran(host)
