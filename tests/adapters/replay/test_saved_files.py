import gzip
import io
import zipfile

import pytest

from abob_replay import decoding, sheet

CLEAN = """mode,cache,chunk_kb,ratio,throughput
café,true,4,0.5,1234.5
café,false,4096,0.25,-20
plain,true,4096,0.5,1000000
"""
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
EXPECTED = [
    ({"cache": False, "chunk_kb": 4096, "mode": "café", "ratio": 0.25}, -20),
    ({"cache": True, "chunk_kb": 4, "mode": "café", "ratio": 0.5}, 1234.5),
    ({"cache": True, "chunk_kb": 4096, "mode": "plain", "ratio": 0.5}, 1e6),
]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change):
    return "".join(change(line.split(",")) + "\n" for line in CLEAN.splitlines())


def grouped(text, group, decimal, quote=""):
    numbers = {f"1234{decimal}5": f"1{group}234{decimal}5", "4096": f"4{group}096"}
    for plain, written in {**numbers, "1000000": f"1{group}000{group}000"}.items():
        text = text.replace(plain, quote + written + quote)
    return text


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "one stray byte": CLEAN.encode().replace("é".encode(), b"\xe9", 1),
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "German Excel": grouped(GERMAN, ".", ",").replace("true", "WAHR").replace("false", "FALSCH"),
    "French Excel": grouped(GERMAN, "\u202f", ","),
    "Swiss Excel": grouped(CLEAN.replace(",", ";"), "'", "."),
    "thousands commas": grouped(CLEAN, ",", ".", '"'),
    "quoted decimal commas": each_line(lambda c: '"' + '","'.join(c).replace(".", ",") + '"'),
    "sep line": "sep=;\r\n" + GERMAN,
    "pipes": CLEAN.replace(",", " | "),
    "aligned with spaces": each_line(lambda cells: "".join(c.rjust(12) for c in cells)),
    "title": 'Results, 3.5" disks\n\n' + CLEAN,
    "padded title": "Report;;;;\nAuthor;Ops;;;\nRuns;3;;;\n;;;;\n" + GERMAN,
    "comments": "# saved, by a script\n#" + HEADER + "# half, way\n" + BODY,
    "empty rows": HEADER + "\n,,,,\n  \n" + BODY + ",,,,\n",
    "header's case and spaces": " Mode ,CACHE,Chunk KB,ratio,  ThroughPut\n" + BODY,
    "wrapped header": HEADER.replace("throughput", '"Throughput\n(MB/s)"') + BODY,
    "unnamed index": "," + HEADER + "".join(f"{i},{row}" for i, row in enumerate(ROWS)),
    "index saved twice": "Unnamed: 0," + HEADER + "".join(f"{i},{r}" for i, r in enumerate(ROWS)),
    "TRUE and False": CLEAN.replace("true", "TRUE", 1).replace("false", "False"),
    "whole numbers with a point": CLEAN.replace("4096", "4096.0", 1),
    "values as formulas": CLEAN.replace(",4096,", ',="4096",'),
    "typographic minus": CLEAN.replace("-20", "−20"),
    "accountant's minus": CLEAN.replace("-20", "(20)"),
    "units in the cells": HEADER + BODY.replace("\n", " MB/s\n"),
    "row of units": HEADER + ",,KiB,,MB/s\n" + BODY,
    "row of totals": CLEAN + "Total,,8196,1.25,1001214.5\n",
    "trailing delimiter": HEADER + BODY.replace("\n", ",\n"),
    "columns reversed": each_line(lambda cells: ",".join(reversed(cells))),
    "files joined": "".join("\ufeff" + HEADER + row for row in reversed(ROWS)),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, form):
    assert read(SAVED[form], "throughput") == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "быстрый режим записи"), ("cp932", "高速な書き込みモード")]
)
def test_a_code_page_is_detected_and_reported(read, caplog, encoding, word):
    assert read(f"mode,score\n{word},1\n".encode(encoding)) == [({"mode": word}, 1)]
    assert f"line 2 is not UTF-8, so the file is read as {encoding}" in caplog.text


TIMES = {
    "ISO": ["2024-03-12T23:59:00Z", "2024-03-13T00:00:00Z", "2024-03-13T00:03:00Z"],
    "offsets": ["2024-03-12T23:59:00Z", "2024-03-13T05:30:00+05:30", "2024-03-12 19:03:00-0500"],
    "epoch": ["1710287940", "1710288000", "1710288180"],
    "epoch milliseconds": ["1710287940000", "1710288000000", "1710288180000"],
    "American": ["3/12/2024 11:59 PM", "3/13/2024 12:00 AM", "3/13/2024 12:03 AM"],
    "British": ["12/03/2024 23:59", "13/03/2024 00:00", "13/03/2024 00:03"],
    "German": ["01.03.2024 23:59:00", "02.03.2024 00:00:00", "02.03.2024 00:03:00"],
    "year first": ["2024/03/01 23:59", "2024/03/02 00:00", "2024/03/02 00:03"],
    "one day": ["01/02/2024 10:00", "01/02/2024 10:01", "01/02/2024 10:04"],
    "dates alone": ["30.03.2024", "31.03.2024", "03.04.2024"],
    "over midnight": ["23:59:00", "00:00:00", "00:03:00"],
    "summer's end": [f"Sun Oct 27 02:{t} 2024" for t in ("59:00 CEST", "00:00 CET", "03:00 CET")],
}


def timed(times, header="time"):
    rows = zip(times, (1, 2, 1), (0, 7, 100), strict=True)
    return f"{header},x,score\n" + "".join(f"{time},{x},{score}\n" for time, x, score in rows)


@pytest.mark.parametrize("form", TIMES)
def test_times_are_read_in_any_usual_form(replay, form):
    trace = replay(timed(TIMES[form]))
    assert [trace.sample(0, step) for step in range(trace.length())] == [0, 25, 100]


def test_a_date_and_a_time_may_have_a_column_each(replay):
    trace = replay(timed([time.replace(" ", ",") for time in TIMES["British"]], "Date,Time"))
    assert (trace.space().names, trace.sample(0, 1)) == (("x",), 25)


@pytest.mark.parametrize(
    ("text", "place", "cause"),
    [
        (timed(["01/02/2024", "02/02/2024", "03/02/2024"]), "3, column 'time'", "day or its month"),
        (timed(["13/01/2024", "01/14/2024", "01/15/2024"]), "3, column 'time'", "another order"),
        (timed(["2024-01-01T00:00Z", "2024-01-02", "2024-01-03"]), "3, column 'time'", "time zone"),
        (timed(["2024-01-01", "soon", "2024-01-03"]), "3, column 'time'", "not a step or a time"),
        (timed(["1", "", "3"], "step"), "3, column 'step'", "missing"),
        ("x;score\n1;950\n2;1.234\n", "3, column 'score'", "thousands separator"),
        ("x;score\n1;2.5\n2;2,5\n", "3, column 'score'", "another decimal mark"),
        ("x,score\n1,5 ms\n2,1 s\n", "3, column 'score'", "one unit"),
        ("Title\n\nx,score\n1,5\n\n2,about 7\n", "6, column 'score'", "not a number"),
        ('x,score,note\n1,5,"a\nb"\n,7,\n', "4, column 'x'", "missing"),
        ("x,score\n1,5\n#N/A,7\n", "3, column 'x'", "not a number"),
        ("workload,x,score\na,1,5\n,2,7\n", "3, column 'workload'", "missing"),
        ("x,score\n1,5\n2,7,5\n", "3, column 3", "3 cells"),
        ('x,score\n1,5\n"2,7\n3,8\n', "3", "quotes"),
        ("x,score\n1,\n2,n/a\n", "2, column 'score'", "no other row"),
        ("x,speed\n1,5\n", "1", "no column 'score' for --metric. The columns: x, speed"),
        ("x,score,score\n1,5,6\n", "1", "columns 2 and 3"),
        ("x,x,score\n1,5,6\n2,6,7\n", "1", "columns 1 and 2"),
        ("1,5\n2,7\n", "1", "no header"),
        ('{"x": 1, "score": 5}\n{"x": 2 "score": 7}\n', "2, column 9", "not valid JSON"),
    ],
)
def test_doubt_or_a_gap_is_named_by_file_line_and_column(refusal, saved, text, place, cause):
    path = saved(text)
    message = refusal(path, "score")
    assert message.startswith(f"{path}, line {place}")
    assert cause in message


def test_other_columns_settle_what_a_separator_means(read):
    assert read("x;score\n0,5;950\n1,5;1.234\n") == [({"x": 0.5}, 950), ({"x": 1.5}, 1234)]


@pytest.mark.parametrize(
    "values", [["0", "0,1", "0,1,2"], ["007", "010"], ["1G", "64M"], ["1.2.3", "1.2.4"]]
)
def test_values_that_only_resemble_numbers_stay_text(replay, values):
    text = "x,score\n" + "".join(f'"{value}",1\n' for value in values)
    assert [str(config["x"]) for config in replay(text).space()] == values


@pytest.mark.parametrize(
    "cell", ["", "NaN", "inf", "1.79e308", "n/a", "timeout", "#DIV/0!", "Err:502"]
)
def test_a_failed_measurement_is_counted_and_never_zero(read, caplog, cell):
    text = f"x,score\n1,5\n1,{cell}\n2,{cell}\n3,7\n"
    assert read(text) == [({"x": 1}, 5), ({"x": 3}, 7)]
    assert "2 of 4 measurements failed or are empty" in caplog.text
    assert "line 3, column 'score'" in caplog.text


def archive():
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as packed:
        packed.writestr("sheet.xml", "<x/>")
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (HEADER, "holds no measurements"),
        (archive(), "workbook"),
        (bytes(range(256)), "not text"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged gzip"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
    ],
    ids=lambda part: part if isinstance(part, str) else "file",
)
def test_a_file_that_is_no_table_is_refused_for_what_it_is(refusal, content, cause):
    assert cause in refusal(content)


def test_a_missing_file_and_a_plain_folder_are_refused(refusal, tmp_path):
    assert "No such file" in refusal(tmp_path / "absent.csv")
    assert "not a run folder" in refusal(tmp_path)


def test_a_file_past_the_size_limit_is_refused(refusal, saved):
    path = saved(CLEAN)
    with path.open("r+b") as file:
        file.truncate(decoding.MAX_BYTES + 1)
    assert "the limit is 256 MiB" in refusal(path)


def test_decompression_stops_at_the_size_limit(refusal, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_BYTES", 2**20)
    # Reading on to the end would report the damage there instead.
    assert "the limit is 1 MiB" in refusal(gzip.compress(b"1,2\n" * 2**20)[:-9])


def test_rows_are_limited_too(refusal, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_ROWS", 2)
    assert "more than 2 rows" in refusal(CLEAN)


def test_a_title_as_wide_as_the_table_is_not_its_header(read):
    assert read("Results, by thread\nthreads,iops\n1,5\n") == [({"threads": 1}, 5)]
