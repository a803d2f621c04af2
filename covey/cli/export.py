"""`covey export`."""

from pathlib import Path

from covey.cli.terminal import exits
from covey.cli.terminal.progress import progress_bar
from covey.files.errors import InputError
from covey.files.extras import require_extra
from covey.files.wording import printable, suggest
from covey.viewer.result import open_result

FORMS = ("mcap", "csv")


def export(folder: Path, form: str) -> int:
    if form not in FORMS:
        raise InputError(f"--to {form}", "is no form of export", suggest(form, FORMS))
    result = open_result(folder)
    try:
        if form == "mcap":
            for module in ("foxglove_schemas_protobuf", "mcap_protobuf"):
                require_extra("export", module, "covey export --to mcap")
            from covey.viewer.export.mcap import FILE, write_mcap

            with progress_bar(result.duration, lambda: None) as progress:
                counts, notes = write_mcap(result, progress)
            unit, last = "messages", f"Open {folder / FILE} in Foxglove"
        else:
            from covey.viewer.export.log_folder import FOLDER, write_log_folder

            counts, notes = write_log_folder(result)
            unit, last = "rows", f"The log is in {folder / FOLDER}"
    except OSError as error:
        raise InputError(
            folder, f"cannot take the export: {error.strerror}", "copy it to where there is room"
        ) from None
    lines = [f"  {kind:<16}{number:>10,} {unit}" for kind, number in sorted(counts.items())]
    print(*map(printable, [*lines, *(f"  note: {note}" for note in notes), "", last]), sep="\n")
    return exits.DONE
