import itertools

import openpyxl
import pytest


@pytest.fixture
def save(tmp_path):
    """Save text, bytes, or a workbook given as {sheet: rows}, and return its path."""
    folders = itertools.count()

    def save(content, name=None):
        path = tmp_path / str(next(folders))
        path.mkdir()
        path /= name or ("park.xlsx" if isinstance(content, dict) else "park.csv")
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
