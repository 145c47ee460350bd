"""Ways in which people use a SQLAlchemy session, and the tables that they work on."""

from contextlib import suppress
from typing import Any

from sqlalchemy import ForeignKey, delete, event, func, insert, inspect, select, text, update
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.dialects.postgresql import insert as upsert
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.mutable import MutableDict
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    mapped_column,
    relationship,
    selectinload,
    with_loader_criteria,
)

from stepwell import Refused


class Table(DeclarativeBase):
    pass


class Team(Table):
    __tablename__ = "teams"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(unique=True)
    colour: Mapped[str] = mapped_column(server_default="grey")
    facts: Mapped[dict[str, Any]] = mapped_column(MutableDict.as_mutable(JSONB), default=dict)
    version: Mapped[int] = mapped_column(server_default="1")
    players: Mapped[list["Player"]] = relationship(cascade="all, delete-orphan", order_by="Player.id")
    __mapper_args__ = {"version_id_col": version}


class Player(Table):
    __tablename__ = "players"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    team_id: Mapped[int] = mapped_column(ForeignKey("teams.id", deferrable=True))


SCHEMA = """
CREATE TABLE teams (id serial PRIMARY KEY, name text UNIQUE NOT NULL, colour text DEFAULT 'grey',
                    facts jsonb DEFAULT '{}', version int DEFAULT 1);
CREATE TABLE players (id serial PRIMARY KEY, name text, team_id int CONSTRAINT on_a_team REFERENCES teams DEFERRABLE);
CREATE SCHEMA north;
CREATE TABLE north.teams (LIKE teams INCLUDING ALL);
CREATE TABLE north.trail (line text);
CREATE FUNCTION north.note() RETURNS trigger LANGUAGE plpgsql AS
    $$ BEGIN INSERT INTO trail VALUES (NEW.name || ' by ' || (current_user = 'tenant')); RETURN NULL; END $$;
CREATE CONSTRAINT TRIGGER noted AFTER UPDATE ON north.teams INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION north.note();
DO $$ BEGIN CREATE ROLE tenant; EXCEPTION WHEN duplicate_object THEN END $$;
GRANT USAGE ON SCHEMA north TO tenant; GRANT ALL ON ALL TABLES IN SCHEMA north TO tenant;
ALTER TABLE north.teams ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON north.teams USING (name <> 'hidden');
"""
ROWS = """
DELETE FROM players; DELETE FROM teams; DELETE FROM north.teams; DELETE FROM north.trail;
SELECT setval('teams_id_seq', 1, false), setval('players_id_seq', 1, false);
INSERT INTO teams (name) VALUES ('red'), ('blue');
INSERT INTO players (name, team_id) VALUES ('ann', 1), ('bo', 1);
INSERT INTO north.teams (id, name) VALUES (90, 'polar'), (91, 'hidden');
"""
TABLES = ("teams", "players", "north.teams", "north.trail")

IDIOMS = {}


def idiom(function):
    IDIOMS[function.__name__] = function
    return function


@idiom
def nothing(s): ...


@idiom
def add(s):
    s.add(Team(name="green"))


@idiom
def flush_for_an_id(s):
    s.add(team := Team(name="green"))
    s.flush()
    return team.id, team.colour


@idiom
def change_a_loaded_row(s):
    s.get(Team, 1).colour = "dark"


@idiom
def change_json_in_place(s):
    team = s.get(Team, 1)
    team.facts["won"] = 3


@idiom
def delete_with_cascade(s):
    s.delete(s.get(Team, 1))


@idiom
def remove_an_orphan(s):
    team = s.get(Team, 1)
    team.players.pop()


@idiom
def append_to_a_relationship(s):
    team = s.get(Team, 2)
    team.players.append(Player(name="cy"))


@idiom
def merge(s):
    s.merge(Player(id=1, name="anna", team_id=2))


@idiom
def autoflush(s):
    s.add(Team(name="green"))
    return s.scalar(select(func.count(Team.id)))


@idiom
def no_autoflush(s):
    s.add(Team(name="green"))
    with s.no_autoflush:
        return s.scalar(select(func.count(Team.id)))


@idiom
def expire_and_refresh(s):
    team = s.get(Team, 1)
    s.execute(text("UPDATE teams SET colour = 'pink'"))
    before = team.colour
    s.refresh(team)
    return before, team.colour


@idiom
def expunge(s):
    s.add(team := Team(name="green"))
    s.expunge(team)


@idiom
def bulk_insert(s):
    return s.scalars(insert(Player).returning(Player.id), [{"name": str(n), "team_id": 2} for n in range(5)]).all()


@idiom
def bulk_update_by_primary_key(s):
    s.execute(update(Player), [{"id": 1, "name": "a"}, {"id": 2, "name": "b"}])


@idiom
def update_and_synchronize(s):
    player = s.get(Player, 1)
    count = s.execute(update(Player).values(name=Player.name + "!"), execution_options={"synchronize_session": "fetch"})
    return count.rowcount, player.name


@idiom
def delete_returning(s):
    return sorted(s.scalars(delete(Player).returning(Player.name)))


@idiom
def on_conflict(s):
    s.execute(upsert(Team).values(name="red").on_conflict_do_update(index_elements=["name"], set_={"colour": "x"}))


@idiom
def legacy_query(s):
    return [team.name for team in s.query(Team).options(selectinload(Team.players)).order_by(Team.id)]


@idiom
def for_update(s):
    return s.scalars(select(Team.name).order_by(Team.id).with_for_update(skip_locked=True)).all()


@idiom
def stream(s):
    return [len(part) for part in s.scalars(select(Team).execution_options(yield_per=1)).partitions()]


@idiom
def loader_criteria(s):
    return [one.name for one in s.scalars(select(Player).options(with_loader_criteria(Player, Player.id > 1)))]


@idiom
def savepoint_kept(s):
    with s.begin_nested():
        s.add(Team(name="green"))


@idiom
def savepoint_rolled_back_by_a_constraint(s):
    for name in ("red", "green"):
        with suppress(IntegrityError), s.begin_nested():
            s.add(Team(name=name))


@idiom
def savepoint_left_open(s):
    s.begin_nested()
    s.add(Team(name="green"))


@idiom
def savepoint_on_the_connection(s):
    connection = s.connection()
    with suppress(ZeroDivisionError), connection.begin_nested():
        connection.execute(delete(Player))
        raise ZeroDivisionError


@idiom
def roll_back_and_go_on(s):
    s.add(Team(name="green"))
    s.flush()
    s.rollback()
    s.add(Team(name="white"))


@idiom
def roll_back_after_a_failed_flush(s):
    try:
        s.add(Team(name="red"))
        s.flush()
    except IntegrityError:
        s.rollback()
    s.get(Team, 1).colour = "found"


@idiom
def refuse(s):
    s.add(Team(name="green"))
    s.flush()
    raise Refused("no")


@idiom
def info_and_class(s):
    return s.info["service"], s.greeting(), s.expire_on_commit


@idiom
def write_in_before_commit(s):
    event.listen(s, "before_commit", lambda s: s.add(Team(name=f"{len(s.new)} pending")))
    s.add(Team(name="green"))


@idiom
def write_in_after_flush(s):
    event.listen(s, "after_flush_postexec", lambda s, _: s.add(Player(name="coach", team_id=3)), once=True)
    s.add(Team(name="green"))


@idiom
def isolation_level(s):
    s.connection(execution_options={"isolation_level": "SERIALIZABLE"})
    s.add(Team(name="green"))
    return s.scalar(text("SHOW transaction_isolation"))


@idiom
def isolation_level_in_sql(s):
    s.execute(text("set transaction isolation level repeatable read"))
    return s.scalar(text("SHOW transaction_isolation"))


@idiom
def read_only(s):
    s.connection(execution_options={"postgresql_readonly": True})
    return s.scalar(text("SHOW transaction_read_only"))


@idiom
def read_only_in_sql(s):
    s.execute(text("SET TRANSACTION READ ONLY"))
    return s.scalar(text("SHOW transaction_read_only"))


@idiom
def schema_map(s):
    s.connection(execution_options={"schema_translate_map": {None: "north"}})
    s.add(Team(name="green"))


@idiom
def search_path_and_a_deferred_trigger(s):
    s.execute(text("SET LOCAL search_path TO north"))
    s.get(Team, 90).colour = "white"


@idiom
def row_level_security(s):
    s.execute(text("SELECT set_config('role', 'tenant', true), set_config('search_path', 'north', true)"))
    return s.execute(update(Team).values(colour="white")).rowcount


@idiom
def session_authorization(s):
    s.execute(text("SET LOCAL SESSION AUTHORIZATION tenant"))
    return s.scalars(text("SELECT name FROM north.teams")).all()


@idiom
def deferred_constraint(s):
    s.execute(text("SET CONSTRAINTS on_a_team DEFERRED"))
    s.execute(insert(Player).values(name="early", team_id=3))
    s.add(Team(name="green"))


@idiom
def temporary_table(s):
    s.execute(text("CREATE TEMP TABLE names ON COMMIT DROP AS SELECT 'green' AS name"))
    s.execute(text("INSERT INTO teams (name) SELECT name FROM names"))


@idiom
def reflection(s):
    return sorted(inspect(s.connection()).get_table_names("north"))


@idiom
def driver_sql(s):
    return s.connection().exec_driver_sql("UPDATE teams SET colour = upper(name)").rowcount
