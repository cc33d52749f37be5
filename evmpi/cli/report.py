"""`evmpi report`: write a result as one HTML page."""

import argparse
from pathlib import Path

from evmpi.cli import export
from evmpi.files.atomic import check_writable, refuse_overwriting, write_text
from evmpi.files.result import load_result
from evmpi.model.errors import InputError
from evmpi.report.page import page
from evmpi.report.style import FORMATS


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="RESULT.h5", help="a file written by evmpi solve")
    parser.add_argument("--out", type=Path, required=True, metavar="REPORT.html", help="the page to write")
    parser.add_argument("--figures", type=Path, metavar="DIR", help="also save each figure in this folder")
    parser.add_argument("--figure-format", choices=FORMATS, help="default: png")
    parser.add_argument(
        "--profiles",
        type=Path,
        metavar="DIR",
        help="also write OCPP 1.6 profiles, as export does on its defaults",
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.figure_format and not arguments.figures:
        raise InputError("--figure-format needs --figures DIR")
    if arguments.out.suffix.lower().removeprefix(".") in FORMATS:
        raise InputError(f"{arguments.out}: the report is an HTML page; for figures, add --figures DIR")
    refuse_overwriting(arguments.result, arguments.out)
    check_writable(arguments.out)
    result = load_result(arguments.result)
    write_text(
        arguments.out,
        page(result, arguments.result.name, arguments.figures, arguments.figure_format or "png"),
    )
    print(
        f"Wrote {arguments.out}" + (f", and its figures to {arguments.figures}" if arguments.figures else "")
    )
    if arguments.profiles:
        exporting = argparse.ArgumentParser()
        export.configure(exporting)
        flags = ["--format=ocpp1.6", f"--out={arguments.profiles}", "--", str(arguments.result)]
        return export.run(exporting.parse_args(flags))
    return 0
