"""Four databases that hold a table of policies and run a query.

PostgreSQL and MariaDB are started for the tests, on a socket in a scratch folder and with no TCP.
"""

import getpass
import importlib
import os
import shutil
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import pandas as pd
import pytest

#: .ci/run sets this, so that a server that is absent is a failure.
REQUIRED = "HGLM_REQUIRE_DATABASES"
_SECONDS_TO_START = 120


class Database:
    """A connection, with the name of its dialect."""

    def __init__(self, dialect, connection):
        self.dialect = dialect
        self._connection = connection

    def run(self, statement, parameters=None):
        """Run a statement, and give any rows as a DataFrame."""
        with closing(self._connection.cursor()) as cursor:
            cursor.execute(statement, *([parameters] if parameters else []))
            if cursor.description:
                names = [column[0] for column in cursor.description]
                return pd.DataFrame(list(cursor.fetchall()), columns=names)
        return None

    def quoted(self, name):
        mark = "`" if self.dialect == "mariadb" else '"'
        return mark + name.replace(mark, 2 * mark) + mark

    def store(self, rows, types=None, table="book"):
        """Make a table with the database's usual types, or with those given by column."""
        types = {name: self._type(rows[name]) for name in rows} | (types or {})
        columns = ", ".join(f"{self.quoted(name)} {types[name]}" for name in rows)
        self.run(f"DROP TABLE IF EXISTS {self.quoted(table)}")
        self.run(f"CREATE TABLE {self.quoted(table)} ({columns})")
        mark = "?" if self.dialect in ("sqlite", "duckdb") else "%s"
        row = f"({', '.join([mark] * rows.shape[1])})"
        values = [_plain(x) for own in rows.astype(object).to_numpy() for x in own]
        self.run(f"INSERT INTO {self.quoted(table)} VALUES {', '.join([row] * len(rows))}", values)

    def rated(self, tariff, rows, types=None, **options):
        """Store some policies, and give the query's result in their order."""
        self.store(rows.assign(line=range(len(rows))), types)
        found = self.run(tariff.to_sql("book", **{"dialect": self.dialect, **options}))
        assert sorted(found["line"]) == list(range(len(rows)))
        return found.sort_values("line").drop(columns="line").reset_index(drop=True)

    def rates(self, tariff, rows, types=None, **options):
        return self.rated(tariff, rows, types, **options)["rate"].to_numpy(float)

    def _type(self, column):
        moment = "DATETIME" if self.dialect == "mariadb" else "TIMESTAMP"
        types = {"b": "BOOLEAN", "i": "BIGINT", "f": "DOUBLE PRECISION", "M": moment}
        return types.get(column.dtype.kind, "VARCHAR(80)")


def _plain(value):
    if pd.isna(value):
        return None
    return str(value) if isinstance(value, pd.Timestamp) else value


@contextmanager
def sqlite():
    with closing(sqlite3.connect(":memory:")) as connection:
        yield Database("sqlite", connection)


@contextmanager
def duckdb():
    with closing(_driver("duckdb").connect(config={"threads": 1})) as connection:
        yield Database("duckdb", connection)


@contextmanager
def postgresql():
    driver = _driver("pg8000.dbapi")
    server = _program("postgres", *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))
    with _scratch() as (folder, user):
        data = f"--pgdata={folder}/data"
        options = [
            "--username=tests",
            "--auth=trust",
            "--encoding=UTF8",
            "--no-locale",
            "--no-sync",
        ]
        _prepare([server.resolve().with_name("initdb"), data, *options], folder, user)
        command = [server, "-D", folder / "data", "-k", folder, "-h", "", "-p", "5432", "-F"]

        def connect():
            socket = str(folder / ".s.PGSQL.5432")
            return driver.connect("tests", database="postgres", unix_sock=socket)

        with _served(command, folder, user, connect, driver.Error) as connection:
            connection.autocommit = True
            yield Database("postgresql", connection)


@contextmanager
def mariadb():
    driver = _driver("pymysql")
    server = _program("mariadbd", "/usr/sbin")
    with _scratch() as (folder, user):
        # With no accounts it needs no tables of its own. Only its owner can enter the folder.
        command = [
            *(server, "--no-defaults", "--skip-networking", "--skip-grant-tables"),
            *(f"--datadir={folder}", f"--tmpdir={folder}", f"--socket={folder}/socket"),
            *("--innodb-log-file-size=4M", "--character-set-server=utf8mb4"),
        ]

        def connect():
            socket = str(folder / "socket")
            return driver.connect(unix_socket=socket, user=getpass.getuser(), autocommit=True)

        with _served(command, folder, user, connect, driver.Error) as connection:
            database = Database("mariadb", connection)
            database.run("CREATE DATABASE tests")
            database.run("USE tests")
            yield database


def _absent(what):
    (pytest.fail if os.environ.get(REQUIRED) else pytest.skip)(f"{what} is not installed")


def _driver(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return _absent(f"The Python package {name}")


def _program(name, *folders):
    found = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), *map(str, folders)]))
    return Path(found) if found and os.name == "posix" else _absent(f"The server {name}")


@contextmanager
def _scratch():
    """Give a folder whose path is short enough for a socket, and who owns it if not we."""
    user = "nobody" if os.geteuid() == 0 else None  # Neither server will run as root.
    with tempfile.TemporaryDirectory(prefix="hglm", dir="/tmp") as folder:
        if user:
            shutil.chown(folder, user)
        yield Path(folder), user


def _prepare(command, folder, user):
    done = subprocess.run(command, cwd=folder, user=user, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@contextmanager
def _served(command, folder, user, connect, refusal):
    """Start a server, give a connection to it, and stop it."""
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(command, cwd=folder, user=user, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + _SECONDS_TO_START
        while True:
            try:
                connection = connect()
                break
            except refusal:
                if server.poll() is not None or time.monotonic() > deadline:
                    pytest.fail(f"{command[0]} did not start:\n{(folder / 'log').read_text()}")
                time.sleep(0.1)
        with closing(connection):
            yield connection
    finally:
        server.terminate()
        try:
            server.wait(_SECONDS_TO_START)
        finally:
            server.kill()
