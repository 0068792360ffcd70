"""A load allocation's tables as one Excel workbook."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from planktide.outputs.decision import allocation
from planktide.outputs.decision.advice import Advice
from planktide.outputs.decision.sentences import decision_sentences, shortfall_sentences
from planktide.outputs.decision.trust import trust_sentences
from planktide.result.decision import year_rows, zone_rows
from planktide.result.sources import CONTRIBUTION, without_background
from planktide.result.tables.network import exchange_rows

Records = Sequence[Mapping[str, object]]

_WIDEST = 100  # characters


def write_workbook(path: Path, advice: Advice) -> None:
    import openpyxl  # slow to import
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Alignment, Font

    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])
    for title, records in _sheets(advice).items():
        if not records:
            continue
        sheet, headings = book.create_sheet(title), list(records[0])
        for place, heading in enumerate(headings, 1):
            values = [heading, *(record.get(heading) for record in records)]
            for row, value in enumerate(values, 1):
                cell = sheet.cell(
                    row, place, ILLEGAL_CHARACTERS_RE.sub(" ", value) if isinstance(value, str) else value
                )
                if isinstance(value, str):
                    cell.data_type, cell.quotePrefix = "s", value.startswith(("=", "+", "-", "@"))  # never a formula
                    cell.alignment = Alignment(wrap_text=True, vertical="top")
                elif isinstance(value, float):
                    cell.number_format = (
                        "0.0%" if heading in ("Cut", "Share") else "#,##0" if abs(value) >= 1000 else "0.###"
                    )
            sheet.cell(1, place).font = Font(bold=True)
            longest = max(len(value) for value in values if isinstance(value, str))
            sheet.column_dimensions[cell.column_letter].width = min(max(longest, 10) + 2, _WIDEST)
        sheet.freeze_panes = "A2"
    book.save(path)


def _sheets(advice: Advice) -> dict[str, Records]:
    decision, network = advice.decision, advice.result.run.get("network")
    sentences = [*shortfall_sentences(decision), *decision_sentences(advice), *trust_sentences(advice)]
    return {
        "Decision": [{advice.title: sentence} for sentence in sentences],
        "Sources": allocation.source_records(advice),
        "Sectors": allocation.sector_records(advice),
        "Zones": zone_rows(decision),
        "Measures": allocation.measure_records(advice),
        "Next best plans": allocation.alternative_records(advice),
        "Years": year_rows(decision),
        "Apportionment": [
            {"Source": row["name"], "Zone": zone["zone"], "Share": fall / zone["today"] if zone["today"] else None}
            for row in without_background(advice.sources)[: 50_000 // len(decision["zones"])]
            for zone, fall in zip(decision["zones"], row[CONTRIBUTION] or [], strict=False)
        ],
        "Exchange": exchange_rows(network) if network else [],
    }
