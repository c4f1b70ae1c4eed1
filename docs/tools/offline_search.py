"""Makes the search work when the manual is opened from files, with no server.

A browser starts no worker from a `file:` address, but does start one from a string. The theme's own
remedy is a script from the network, which it leaves out if it is given one of this name.
"""

import json
from pathlib import Path

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

NAME = "theme/iframe-worker.js"
SCRIPT = """\
if (location.protocol === "file:") {
  const address = URL.createObjectURL(new Blob([%s], { type: "text/javascript" }));
  window.Worker = class extends Worker { constructor() { super(address); } };
}
"""


@event_priority(100)
def on_config(config):
    config.extra["polyfills"] = [NAME]


def on_files(files, config):
    (worker,) = Path(config.theme.dirs[0]).glob("assets/javascripts/workers/search.*.min.js")
    script = SCRIPT % json.dumps(worker.read_text(encoding="utf-8"))
    files.append(File.generated(config, NAME, content=script))
