"""Quality codes: what each says of its value, and which column of a plain table has those of another."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from planktide.grids.errors import GridError
from planktide.grids.readers.tables.table import Codes, Column, Table, Verdict, is_missing, some

Scheme = Mapping[Verdict, str]  # a pattern for the codes of each verdict. The first that fits holds

ANYWHERE: Scheme = {
    Verdict.BLANK: r"(?i).*\b(blank|spike)\b.*",
    Verdict.REJECTED: r"(?i)(reject|invalid|bad|fail|erroneous|unusable|void)\w*( .*)?",
    Verdict.BELOW: r"(?i)(.*:)?(<|≤)[= ]*[a-z]*|n\.?d\.?|b\.?d\.?l\.?|not detected|non-?detect\w*|below .*|less than",
    Verdict.ABOVE: r"(?i)(.*:)?(>|≥)=?|greater than",
    Verdict.DOUBTED: r"(?i)(suspect|questionable|doubtful|estimate)\w*",
    Verdict.GOOD: r"(?i)=|ok|good|pass(ed)?|valid\w*|accepted|approved|final|provisional|preliminary|detected",
}
# Florida's rule 62-160.700 and the EPA's data qualifiers, which may be strung together; and the USGS's remarks
LABORATORY: Scheme = {
    Verdict.REJECTED: r"[IJQYVAEHDUKTL, ]*[RO?][IJQYVAEHDUKTLRO, ]*",
    Verdict.BELOW: r"[IJQYVAEHDB, ]*[UKT][IJQYVAEHDUKT, ]*|u",
    Verdict.ABOVE: r"[JQYVAEHD, ]*L[JQYVAEHD, ]*",
    Verdict.GOOD: r"[AID, ]+|[AP](:e)?",
    Verdict.DOUBTED: r"[IJQYVAEHDM, ]+|[ej]",
}

_YES, _NO = "(?i)y|yes|t|true|1", "(?i)n|no|f|false|0"
_YES_OR_NO: Mapping[str, Scheme] = {  # by the words of a column
    r"(is )?detect(ed)?( flag| y n)?": {Verdict.BELOW: _NO, Verdict.GOOD: _YES},
    r"(is )?(non ?detect|censored|bdl|below (detection|lo[dq]))( flag)?": {Verdict.BELOW: _YES, Verdict.GOOD: _NO},
}
_IN_FREE_TEXT: Scheme = {
    Verdict.BLANK: r"(?i)((field|equipment|lab\w*|trip|method|filter|di)[ _-]*)?blank\b.*",
    Verdict.REJECTED: r"(?i)(reject|invalid)\w*\b.*",
}

_OF_A_LABORATORY = r"\b(qualifiers?|qual|remarks?|rmk)\b"
_OF_CODES = r"\b(qualifiers?|qual|rmk|q?flags?|qc|qa|qaqc|qv|qf|quality|validity|validation|censor\w*)\b"
_OF_KINDS = r"\b(status|type|condition)\b"
_LONGEST_CODE = 3  # characters, in a column that could also hold remarks in words


def codes_in(column: Column, *schemes: Scheme, otherwise: Verdict = Verdict.UNKNOWN) -> Codes:
    def verdict(code: str) -> Verdict:
        fitting = (own for scheme in schemes for own, pattern in scheme.items() if re.fullmatch(pattern, code))
        return next(fitting, Verdict.GOOD if is_missing(code) else otherwise)

    rows, codes = column.distinct
    return Codes(np.array(list(map(verdict, codes)), int)[rows], column.labels)


def worst_of(codes: list[Codes], rows: int) -> Codes:
    worst = Codes(np.zeros(rows, int), np.full(rows, "", object))
    for own in codes:
        is_worse = (own.verdicts > worst.verdicts) | ((worst.written == "") & (worst.verdicts == Verdict.GOOD))
        worst = Codes(*(np.where(is_worse, new, old) for new, old in zip(own, worst, strict=True)))
    return worst


def is_of_codes(column: Column) -> bool:
    """By its name, or by marks such as < that stand alone in it."""
    if column.codes or column.unit or re.search(r"\b(results?|values?|index|score)$", column.words):
        return False
    codes = [code for code in column.distinct[1] if not is_missing(code)]
    if re.search(_OF_CODES, column.words) or any(re.fullmatch(words, column.words) for words in _YES_OR_NO):
        return True
    are_short = len(codes) <= 20 and all(len(code) <= _LONGEST_CODE for code in codes)
    return are_short and bool(re.search(_OF_A_LABORATORY, column.words) or {"<", ">"} & set(codes))


def codes_of(table: Table, column: Column, is_an_amount: Callable[[Column], bool], of_samples: bool = False) -> Codes:
    """Those of a `column`'s values, with any that the user rejects.

    Among samples, a code that is not known is refused, and a row can be marked as a blank in any column.
    """
    found = [column.codes] if column.codes else []
    rejected = [code.strip() for code in (table.options.reject or "").split(",") if code.strip() not in ("", "none")]
    by_choice: Scheme = {Verdict.REJECTED: "|".join(map(re.escape, rejected))} if rejected else {}
    if not column.codes:
        for own in _columns_of_codes(table, column, is_an_amount):
            is_lettered = of_samples or re.search(_OF_A_LABORATORY, own.words) or "<" in own.distinct[1]
            answers = next((scheme for words, scheme in _YES_OR_NO.items() if re.fullmatch(words, own.words)), {})
            codes = codes_in(own, by_choice, answers, ANYWHERE, LABORATORY if is_lettered else {})
            is_unknown = codes.verdicts == Verdict.UNKNOWN
            if of_samples and is_unknown.any() and len(own.distinct[1]) > 1 and not table.options.reject:
                rarest = pd.Series(own.labels[is_unknown]).value_counts().index[-1]
                raise GridError(
                    f"{own.label} has quality codes that are not known: {some(own.labels[is_unknown])}. Say which of "
                    f"them mark a value that is not to be used, as in 'FILE:reject={rarest}', with commas "
                    "between several; or add :reject=none."
                )
            found.append(codes)
    if of_samples and not column.codes:
        for own in table.columns:
            if own is not column and not is_of_codes(own) and not is_an_amount(own):
                scheme = ANYWHERE if re.search(_OF_KINDS, own.words) else _IN_FREE_TEXT
                found.append(codes_in(own, scheme, otherwise=Verdict.GOOD))
    verdicts, written = worst_of(found, len(table))
    return Codes(np.where(np.isin(written, rejected), Verdict.REJECTED, verdicts), written)


def _columns_of_codes(table: Table, column: Column, is_an_amount: Callable[[Column], bool]) -> list[Column]:
    if stated := table.options.codes:
        return [] if stated == "none" else table.named(stated, ",")
    candidates = [own for own in table.columns if own is not column and is_of_codes(own)]
    amounts = [own for own in table.columns if own is column or (own not in candidates and is_an_amount(own))]
    owners = {own: _named_in(own, amounts) or _beside(table, own, amounts) for own in candidates}
    if len(candidates) == 1 and owners[only := candidates[0]] not in (column, None) and not _named_in(only, amounts):
        verdicts = codes_in(only, ANYWHERE, LABORATORY).verdicts
        if (verdicts >= Verdict.UNKNOWN).any() and "<" not in only.distinct[1]:
            raise GridError(
                f"its quality codes in {only.label} may be those of {column.label}, or only of the column beside "
                f"them. Add ':codes={only.name}' or :codes=none."
            )
    return [own for own in candidates if owners[own] in (column, None)]


def _named_in(codes: Column, amounts: list[Column]) -> Column | None:
    """The amount whose name begins as the rest of that of the `codes` does, as with chl_flag and chl_ugL."""
    rest = re.sub(rf"{_OF_CODES}|{_OF_A_LABORATORY}|\b(code|cd)\b| ", "", codes.words)
    names = {own: own.words.replace(" ", "") for own in amounts if own.words}
    fitting = [own for own, name in names.items() if rest and (name.startswith(rest) or rest.startswith(name))]
    return min(fitting, key=lambda own: abs(len(names[own]) - len(rest)), default=None)


def _beside(table: Table, codes: Column, amounts: list[Column]) -> Column | None:
    """Between two amounts, a remark such as < is of the later, and a flag of the earlier."""
    place = table.columns.index(codes)
    is_a_remark = "remark" in codes.words or "<" in codes.distinct[1]
    sides = [table.columns[near] for near in (place - 1, place + 1) if 0 <= near < len(table.columns)]
    return next((own for own in (sides[::-1] if is_a_remark else sides) if own in amounts), None)
