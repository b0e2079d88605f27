"""Tables as Markdown and as LaTeX. A name from a user's file is escaped, so that it is set as it is written."""

import re

from tsfm_calib.core.messages import printable
from tsfm_calib.reporting.parts import TextTable

LATEX_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "#$%&_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # or the end of the row before would take them for its own
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def as_markdown(table: TextTable) -> str:
    """A heading, a table as GitHub writes them, and its footer."""
    rules = [":---" if column < table.words else "---:" for column in range(len(table.header))]
    header, *rows = ([_in_markdown(cell) for cell in row] for row in (table.header, *table.rows))
    lines = "\n".join(f"| {' | '.join(row)} |" for row in (header, rules, *rows))
    return f"### {_in_markdown(table.title)}\n\n{lines}\n\n{_in_markdown(table.footer)}\n"


def as_latex(table: TextTable) -> str:
    """A float for the packages booktabs and graphicx. It shrinks to the line, and has the footer in its caption."""
    columns = "l" * table.words + "r" * (len(table.header) - table.words)
    header, *rows = (" & ".join(map(_in_latex, row)) + r" \\" for row in (table.header, *table.rows))
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_in_latex(f'{table.title}. {table.footer}')}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        header,
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _in_markdown(text: str) -> str:
    """Brackets stay, as an interval has them. Without a parenthesis after them they make no link."""
    return re.sub(r"[\\|*_`<>&~$]|(?<=\])\(", r"\\\g<0>", printable(text))


def _in_latex(text: str) -> str:
    """A hyphen that begins a number becomes a minus sign."""
    return re.sub(r"(^| |\{\[\})-(?=\d)", r"\1$-$", printable(text).translate(LATEX_ESCAPES))
