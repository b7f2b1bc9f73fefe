"""Records from files as people save them: JSON in any layout, CSV and xlsx, gzipped or not, in flat memory.

    COLUMNS = Columns(texts=("provider", "model"), times=("effectiveFrom",), amounts=("input", "output"))

    add_file_arguments(parser)      # FILE, --encoding, --date-order, --decimal, --sheet

    with open_file(options["file"], ReadOptions.of_command(options)) as file:
        for row in file.rows(COLUMNS):
            try:
                save(row.checked())
            except BadInput as error:
                print(f"{row.place}: {error}")      # row 7: input: must be a number, not 'n/a'
        print(*file.notes)

`open_file` takes a path, `-` for standard input, or a binary file such as an upload. It and `rows` raise BadInput when
the file as a whole cannot be read. A bad row raises only from `checked`, and the rows after it still come.

A row's fields have the names in `Columns`, however the file spells them; empty cells are left out. Times and numbers
are respelled but not checked, so pass them to `usage.values`.

`file.documents()` gives the documents of a JSON file untouched, each with its `line`, its `text` and `checked()`.
`file.samples()` gives what is needed to tell one format from another.
`file.header` has the fields that a table has columns for. `file.share_read` goes from 0 to 1, for a progress bar.
"""

from usage.files.columns import Columns, Row
from usage.files.documents import Document
from usage.files.options import ReadOptions, add_file_arguments
from usage.files.reading import InputFile, open_file

__all__ = ["Columns", "Document", "InputFile", "ReadOptions", "Row", "add_file_arguments", "open_file"]
