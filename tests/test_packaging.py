import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))


def test_macos_wheels_bring_no_openmp_and_have_a_deployment_target_and_the_common_settings():
    wheels = SETTINGS["tool"]["cibuildwheel"]
    environment = wheels["macos"]["environment"]
    assert wheels["macos"]["config-settings"] == {"cmake.define.PHASELESS_OPENMP": "OFF"}
    assert "option(PHASELESS_OPENMP " in (ROOT / "CMakeLists.txt").read_text(encoding="utf-8")
    assert "MACOSX_DEPLOYMENT_TARGET" in environment
    assert wheels["environment"].items() <= environment.items()  # It replaces them.


def test_the_readme_activates_its_environment_and_fetches_its_files_before_it_uses_them():
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S))
    assert "source .venv/bin/activate" in script[: script.index("\nphaseless ")]
    assert re.search(r"curl .*/psf_.*\.tif", script[: script.index("\nphaseless pupil ")])


def test_wheels_carry_the_notice_of_pybind11():
    notices = [path for pattern in SETTINGS["project"]["license-files"] for path in ROOT.glob(pattern)]
    assert any("Wenzel Jakob" in path.read_text(encoding="utf-8") for path in notices)
