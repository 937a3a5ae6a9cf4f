"""From a column of text to numbers or categories, never by a silent guess."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from islet_torch.data.tables import Table
from islet_torch.data.workbooks import Number

MISSING = {"", "n/a", "na", "n.a.", "nan", "null", "#n/a", "<na>"}
# These can be real categories, but in a column of numbers they can only mean "no value".
MISSING_NUMBER = {"none", "-", "--", "\u2013", "\u2014", ".", "?"}
MISSING_CODE = re.compile(r"-1|-[789]|-?(77+|88+|99+[78]?)")
BOUND = re.compile(r"(?:[<>]=?|[≤≥])\s*(.+)|(.+?)\s*\+")
NUMBER_LIKE = re.compile(r"[<>≤≥=~$€£(']*\s*[-+\u2212]?[.,]?\d")
# Of categories: the most that are taken without being declared, and the most at all.
MAX_LEVELS, MOST_LEVELS = 20, 1000
# The cells of other columns that are asked for the decimal mark.
CLUES = 10**5
# Full-width forms, and the typographic minus, as ASCII.
PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}

Cells = dict[int, str]


def parse_number(text: str, decimal: str = ".") -> float | None:
    """The number that ``text`` spells with this decimal mark and optional groups of three digits."""
    if isinstance(text, Number):
        return float(text)
    text, mark = text.translate(PLAIN), re.escape(decimal)
    group = "[" + {".": ",", ",": "."}[decimal] + " '\u00a0\u202f\u2019]"
    if not re.fullmatch(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)({mark}\d*)?|{mark}\d+)([eE][-+]?\d{{1,2}}|[eE]-\d{{3}})?", text
    ):
        return None
    return float(re.sub(group, "", text).replace(decimal, "."))


def _loose(category: str) -> str:
    text = " ".join(category.casefold().translate(PLAIN).split()).removesuffix(".")
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", text)


def _value(category: str) -> float | None:
    return parse_number(category.replace(",", "."))


def lines_text(lines: Iterable[int], most: int = 5) -> str:
    listed = sorted(lines)
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return f"line{'s' * (len(listed) > 1)} {', '.join(map(str, listed[:most]))}{more}"


@dataclass(frozen=True)
class ColumnReader:
    """Reads columns of one table under the user's rules, and adds what it assumed to the table's notes.

    Attributes:
        missing: further texts or numbers that mean "no value".
        replace: texts to read as other texts.
        decimal: "." or ",", or None to infer it.
    """

    table: Table
    missing: Sequence[str]
    replace: Mapping[str, str]
    decimal: str | None

    def cells(self, name: str, lines: Iterable[int]) -> Cells:
        """The cells on these lines that have a value."""
        column, absent = self.table.column(name), MISSING | {text.casefold() for text in self.missing}
        codes = {parse_number(text) for text in self.missing} - {None}
        cells = {line: self.replace.get(column[line], column[line]) for line in lines}
        return {
            line: text
            for line, text in cells.items()
            if text.casefold() not in absent and parse_number(text.replace(",", ".")) not in codes
        }

    def looks_numeric(self, cells: Cells) -> bool:
        texts = [text for text in cells.values() if text.casefold() not in MISSING_NUMBER]
        return 2 * sum(bool(NUMBER_LIKE.match(text)) for text in texts) >= len(texts)

    def numbers(self, name: str, cells: Cells) -> dict[int, float]:
        cells = {line: text for line, text in cells.items() if text.casefold() not in MISSING_NUMBER}
        decimal, values = self._decimal_mark(name, cells), dict[str, float]()
        # Spelt as the text cells are, so that the number 1.234 and the text "1.234" stay apart.
        cells = {line: text.replace(".", decimal) if isinstance(text, Number) else text for line, text in cells.items()}
        for text in dict.fromkeys(cells.values()):
            bound = BOUND.fullmatch(text)
            value = parse_number(bound[1] or bound[2] if bound else text, decimal)
            if value is None:
                raise ValueError(
                    f"{self._where(name, cells, text)} is not a number: read it as one with --replace "
                    f"'{text}=NUMBER', drop its rows with --missing, or declare the column with --categorical"
                )
            if bound:
                self.table.notes.append(
                    f"{self._where(name, cells, text)} was read as {value:g}; choose another value with "
                    f"--replace '{text}=NUMBER', or drop its rows with --missing"
                )
            values[text] = value
        self._refuse_missing_codes(name, cells, values)
        return {line: values[text] for line, text in cells.items()}

    def categories(self, cells: Cells, known: Sequence[str] = (), name: str = "") -> Cells:
        """The cells with one spelling for each category: a ``known`` one, or else the commonest.

        2.0 is 2. Case, spacing, full-width letters and a closing full stop do not matter. Other spellings of one
        number, such as 250.1 and 250.10, are distinct codes, unless one of them is known and the other is not. Given
        the column's ``name``, the notes tell of both.
        """
        texts = [str(text) for text, _ in Counter(cells.values()).most_common()]
        spellings = {_loose(text): text for text in reversed([*known, *texts])}
        values, loose = Counter(map(_value, known)), set(map(_loose, known))
        by_value = {value: text for text in known if (value := _value(text)) is not None and values[value] == 1}
        chosen = {text: text if text in known else spellings[_loose(text)] for text in texts}
        chosen |= {
            text: by_value[value] for text in texts if _loose(text) not in loose and (value := _value(text)) in by_value
        }
        kinds = list(dict.fromkeys(chosen.values()))
        for kind in kinds if name and len(kinds) <= MOST_LEVELS else ():
            if len(merged := [text for text in texts if chosen[text] == kind]) > 1:
                self.table.notes.append(
                    f"{' and '.join(map(repr, merged))} in column {name!r} were read as one category, {kind!r}: if "
                    "they "
                    "differ, rename one with --replace"
                )
        numbers = Counter(map(_value, kinds))
        if name and (alike := [kind for kind in kinds if (value := _value(kind)) is not None and numbers[value] > 1]):
            self.table.notes.append(
                f"{' and '.join(map(repr, alike[:6]))} in column {name!r} spell equal numbers, and were kept as "
                "distinct "
                "categories: join them with --replace"
            )
        return {line: chosen[text] for line, text in cells.items()}

    def levels(self, name: str, categories: Cells, declared: bool) -> list[str]:
        levels = sorted(set(categories.values()), key=lambda text: (_value(text) or 0, text.casefold()))
        if len(levels) > MAX_LEVELS and not declared:
            raise ValueError(
                f"column {name!r} of {self.table.path} holds {len(levels)} different texts, such as {levels[0]!r}: "
                "convert it to numbers, or confirm that they are categories with --categorical"
            )
        if len(levels) > MOST_LEVELS:
            raise ValueError(
                f"column {name!r} of {self.table.path} holds {len(levels)} categories, above the limit of "
                f"{MOST_LEVELS}: merge them, or leave the column out"
            )
        self._refuse_missing_codes(name, categories, {level: parse_number(level) for level in levels})
        return levels

    def _where(self, name: str, cells: Cells, text: str) -> str:
        lines = lines_text(line for line, other in cells.items() if other == text)
        return f"{text!r} in column {name!r} ({lines} of {self.table.path})"

    def _decimal_mark(self, name: str, cells: Cells) -> str:
        if self.decimal:
            return self.decimal
        if not any("." in text or "," in text for text in cells.values()):
            return "."
        everything = islice((text for row in self.table.rows.values() for text in row), CLUES)
        for texts in (cells.values(), everything):
            marks = [
                mark
                for text in texts
                for mark, other in (".,", ",.")
                if parse_number(text, mark) is not None and parse_number(text, other) is None
            ]
            if marks:
                return max(".,", key=marks.count)
        for text in cells.values():
            if parse_number(text, ".") != parse_number(text, ",") and ("," in text or self.table.delimiter == ";"):
                raise ValueError(
                    f"{self._where(name, cells, text)} has a mark that may set off decimals or thousands: "
                    "say which with --decimal"
                )
        return "."

    def _refuse_missing_codes(self, name: str, cells: Cells, values: Mapping[str, float | None]) -> None:
        """A value like -999 is taken for a code among words, far from the rest, or alone in being negative."""
        numbers = {text: value for text, value in values.items() if value is not None}
        suspects = {text: value for text, value in numbers.items() if MISSING_CODE.fullmatch(f"{value:.15g}")}
        rest = {value for text, value in numbers.items() if text not in suspects}
        kept = {parse_number(text) for text in self.replace.values()}
        for text, value in suspects.items():
            if value in kept or text in self.replace.values() or len(suspects) == len(values):
                continue
            advice = f"drop its rows with --missing={text}, or keep it with --replace={text}={text}"
            low, high = min(rest, default=0), max(rest, default=0)
            reach, where = max(high - low, abs(high), abs(low)), self._where(name, cells, text)
            # Next to 0 or 1, -1 is as likely a difference or a class as a code.
            if value == -1 and rest and (low <= 1 or len(rest) < 3):
                if low >= 0 and len(rest) > 1:
                    self.table.notes.append(f"{where} is the only negative value. If it means no value, {advice}")
            elif not rest or value < 0 <= low or value < low - reach or value > high + reach:
                others = f"lie from {low:g} to {high:g}" if rest else "are words"
                raise ValueError(f"{where} looks like a code for a missing value, as the others {others}: {advice}")
