import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.support.serving import serving, shardpipe

EXAMPLE = Path(__file__).parents[2] / "examples" / "digits"


def test_the_trained_tree_is_as_accurate_on_three_nodes_as_its_script_and_readme_say(tmp_path):
    folder = shutil.copytree(EXAMPLE, tmp_path / "digits", ignore=shutil.ignore_patterns("build"))
    printed = subprocess.check_output([sys.executable, folder / "train.py"], text=True)
    pixels, digits = (np.load(folder / "build" / f"held-out{end}.npy") for end in ("", "-digits"))

    with serving(folder / "pipeline.yaml") as served:
        plan, answer = served.client.plan(), served.infer({"pixels": pixels})
        shown = shardpipe("infer", folder / "build" / "0-to-9.npy", f"--url={served.http}")
    print(printed, shown.stdout)
    assert len(plan.nodes) == 3
    assert shown.returncode == 0, shown.stderr
    assert 0.4 < plan.rates["curved"] < 0.6, "Half of the digits, not a third of the classes."

    readme = (folder / "README.md").read_text()
    for output, truth in (("digit", digits), ("odd", digits % 2)):
        accuracy = np.mean(answer[output] == truth)
        assert re.search(rf"^{output} +{accuracy:.1%}$", printed, re.MULTILINE)
        # Training rounds differently on other processors.
        stated = re.search(rf"^{output} +([\d.]+)%$", readme, re.MULTILINE)
        assert abs(100 * accuracy - float(stated[1])) < 1.5
