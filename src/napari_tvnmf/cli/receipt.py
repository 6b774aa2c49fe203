"""What a run wrote. It is kept in the summary picture, which is always written last."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from napari_tvnmf.io.saving import files_of

_SAMPLE_BYTES = 2**20


@dataclass(frozen=True)
class Receipt:
    """The digests of the `request` and the `labels`, and a stamp of each export by its name.

    `main` is the name of the output that was asked for. Version 0.1 noted only the request.
    """

    request: str = ""
    main: str = ""
    labels: str | None = None
    stamps: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, summary: Path) -> "Receipt":
        """It is blank if there is no picture, or another program's."""
        from PIL import Image

        try:
            with Image.open(summary) as picture:
                text = str(picture.info.get("Description", ""))
            return cls(**json.loads(text)) if text.startswith("{") else cls(text)
        except (OSError, ValueError, TypeError):
            return cls()

    def text(self) -> str:
        return json.dumps(asdict(self))

    def lists(self, export: Path) -> bool:
        """Whether `export` is there as this run wrote it."""
        return export.name in self.stamps and self.stamps[export.name] == stamp(export)


def stamp(export: Path) -> str | None:
    """A digest of an export's size and of its two ends, which survives copying."""
    digest = hashlib.sha256()
    for path in files_of(export):
        if not path.is_file():
            return None
        with path.open("rb") as file:
            digest.update(file.read(_SAMPLE_BYTES))
            file.seek(max(path.stat().st_size - _SAMPLE_BYTES, file.tell()))
            digest.update(file.read() + str(file.tell()).encode())
    return digest.hexdigest()[:16]
