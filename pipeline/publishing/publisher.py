"""The one way in which a result, a calibration or a fit comes to stand in its folder."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from planktide.errors import BrokenPromiseError, RunError
from planktide.execution.workspace.checkpoints import Workspace, discard_unfinished, open_workspace
from planktide.publishing.folder import check_free, locked, replace_files
from planktide.result import files
from planktide.result.calibration import CHECKSUMS
from planktide.result.files import checksum, relative_path
from planktide.result.variables import Attributes
from planktide.scenario.options import OPTIONS, Scenario
from planktide.scenario.storing import objects_in, stored_settings


@dataclass(frozen=True)
class Draft:
    """A publication in the making. Its Dataset goes in the `workspace`, and all other files in `outputs`."""

    folder: Path
    workspace: Workspace
    inputs: Sequence[Path]  # which must be left as they are
    checksums: Mapping[str, str]  # of the inputs, by their paths from the folder

    @property
    def outputs(self) -> Path:
        return self.workspace.outputs

    @property
    def attributes(self) -> Attributes:
        """Those that every stored Dataset has."""
        return {CHECKSUMS: json.dumps(self.checksums)}

    def publish(self, stored: Path, summary: Mapping[str, Any], kept: Sequence[Path] = ()) -> list[str]:
        """Move the `stored` Dataset, its `summary` and the outputs into the folder, and give their names.

        An earlier publication's files go, apart from inputs and those that are to be `kept`.
        """
        outputs = sorted(
            file.relative_to(self.outputs).as_posix() for file in self.outputs.rglob("*") if file.is_file()
        )
        names = [stored.name, files.SUMMARY, *outputs]
        content = {**summary, "inputs": self.checksums, "files": names}
        (self.outputs / files.SUMMARY).write_text(json.dumps(content, indent=1), encoding="utf-8")
        replace_files(self.workspace, stored, self.folder, [*self.inputs, *kept])
        return names


@contextmanager
def publication(
    folder: Path, own: Sequence[str], scenario: Scenario, inputs: Sequence[Path], facts: Sequence[object] = ()
) -> Iterator[Draft]:
    """Lock a `folder` that may hold no Dataset but one of the names `own`, and open a draft in it.

    Work that was interrupted resumes if the `scenario`, the files of its `inputs` and any further `facts` are the same.
    Objects that the scenario has in place of files are saved with the outputs, so that it can be run again.
    """
    settings = {key: value for key, value in stored_settings(scenario, folder).items() if OPTIONS[key].decides_numbers}
    try:
        with locked(folder):
            check_free(folder, scenario.overwrite, own)
            checksums = {relative_path(file, folder): checksum(file) for file in inputs}
            workspace = open_workspace(folder, [own, settings, checksums, *facts])
            for origin in objects_in(scenario):
                from planktide.grids.writers.origins import save  # the readers are slow to import

                copy = save(origin, workspace.outputs / files.INPUTS)
                checksums[relative_path(copy, workspace.outputs)] = checksum(copy)
            try:
                yield Draft(folder, workspace, inputs, checksums)
            except ValueError as refusal:
                # A second try must not build on blocks that broke a promise.
                if isinstance(refusal, BrokenPromiseError) or not workspace.holds_work:
                    discard_unfinished(folder)
                raise
    except OSError as error:
        raise RunError(
            f"Cannot write to {folder}: {error.strerror or error}. Put that right and run the same command again; "
            "finished blocks are kept."
        ) from error
