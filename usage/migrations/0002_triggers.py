from django.db import migrations

PRICE_BOOK_VERSION = """
CREATE FUNCTION usage_new_price_book_version() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO usage_pricebookstate (id, version) VALUES (1, gen_random_uuid())
    ON CONFLICT (id) DO UPDATE SET version = excluded.version;
    RETURN NULL;
END $$;

CREATE TRIGGER new_version BEFORE INSERT OR UPDATE OR DELETE ON usage_price
    EXECUTE FUNCTION usage_new_price_book_version();
CREATE TRIGGER new_version BEFORE INSERT OR UPDATE OR DELETE ON usage_llmmodel
    EXECUTE FUNCTION usage_new_price_book_version();
CREATE TRIGGER new_version BEFORE INSERT OR UPDATE OR DELETE ON usage_provider
    EXECUTE FUNCTION usage_new_price_book_version();
CREATE TRIGGER new_version AFTER UPDATE OF slug ON usage_tenant
    FOR EACH ROW WHEN (old.slug <> new.slug) EXECUTE FUNCTION usage_new_price_book_version();
"""


def count_runs(event: str, **signs: int) -> str:
    """A trigger that follows each statement on the runs, from its OLD and NEW rows."""
    changes = " UNION ALL ".join(f"SELECT *, {sign} AS sign FROM {age}_runs" for age, sign in signs.items())
    tables = " ".join(f"{age} TABLE AS {age}_runs" for age in signs)
    return f"""
    CREATE FUNCTION usage_count_runs_on_{event}() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
        INSERT INTO usage_dailyruns AS total (tenant_id, day, skill_id, runs)
        SELECT tenant_id, (started_at AT TIME ZONE 'UTC')::date, skill_id, sum(sign)
        FROM ({changes}) change GROUP BY 1, 2, 3 HAVING sum(sign) <> 0
        ON CONFLICT (tenant_id, day, skill_id) DO UPDATE SET runs = total.runs + excluded.runs;
        RETURN NULL;
    END $$;

    CREATE TRIGGER count_on_{event} AFTER {event} ON usage_run REFERENCING {tables}
        EXECUTE FUNCTION usage_count_runs_on_{event}();
    """


class Migration(migrations.Migration):
    dependencies = [("usage", "0001_initial")]

    operations = [
        migrations.RunSQL([PRICE_BOOK_VERSION], "DROP FUNCTION usage_new_price_book_version CASCADE"),
        migrations.RunSQL([count_runs("insert", new=1)], "DROP FUNCTION usage_count_runs_on_insert CASCADE"),
        migrations.RunSQL([count_runs("update", old=-1, new=1)], "DROP FUNCTION usage_count_runs_on_update CASCADE"),
        migrations.RunSQL([count_runs("delete", old=-1)], "DROP FUNCTION usage_count_runs_on_delete CASCADE"),
    ]
