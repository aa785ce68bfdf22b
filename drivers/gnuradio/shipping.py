"""Writes the flowgraphs out for a user. Each Companion file gets its own copy of our blocks."""

from pathlib import Path

from drivers.files.atomic import check_free, make_folder, replacing

FOLDER = Path(__file__).with_name("flowgraphs")
_COMPANION_FILES = ("channel_model.grc", "usrp.grc")


def write_flowgraphs(folder: Path, *, force: bool = False) -> list[str]:
    """Returns the files' names. Nothing is written if one of them is taken."""
    import jinja2

    texts = {path.name: path.read_text(encoding="utf-8") for path in sorted(FOLDER.glob("*.py"))}
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(FOLDER), undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    texts |= {
        name: templates.get_template(f"{name}.jinja").render(sources=texts)
        for name in _COMPANION_FILES
    }
    make_folder(folder)
    for name in texts:
        check_free(folder / name, force=force)
    for name, text in texts.items():
        with replacing(folder / name) as scratch:
            scratch.write_text(text, encoding="utf-8")
    return list(texts)
