//! The statements on `listings`, and those that read when records and absence notices came.

use sqlx::{query, query_as};
use uuid::Uuid;
use veilsum_protocol::messages::absence::AbsenceKind;

use super::{SqlStore, damaged, parse_id, to_u32};
use crate::api::activity::AbsenceActivity;
use crate::federation::token::now_ms;
use crate::server::store::activity::in_cohort;
use crate::server::store::dialect::Dialect;
use crate::server::store::{Event, Kind, NewRound, RecentRound, Result, StoredActivity};

impl<DB: Dialect> SqlStore<DB> {
    pub(super) async fn insert_listing(
        db: &mut DB::Connection,
        key: Uuid,
        round: &NewRound,
    ) -> Result<()> {
        let sql = "INSERT INTO listings (round, created_ms, cohort) VALUES ($1, $2, $3)";
        let insert = query(sql).bind(key.to_string()).bind(now_ms() as i64).bind(round.cohort());
        Ok(insert.execute(db).await.map(drop)?)
    }

    pub(super) async fn write_clear_name(&self, round: Uuid, name: &str) -> Result<()> {
        // Every client sends the name, and only the first should cost a write.
        let sql = "SELECT 1 FROM listings WHERE round = $1 AND clear_name IS NULL";
        if query(sql).bind(round.to_string()).fetch_optional(&self.readers).await?.is_some() {
            self.admit_small_write()?;
            let sql = "UPDATE listings SET clear_name = $2 WHERE round = $1 AND clear_name IS NULL";
            query(sql).bind(round.to_string()).bind(name.as_bytes()).execute(&self.writers).await?;
        }
        Ok(())
    }

    pub(super) async fn list_recent(&self, skip: u32, count: u32) -> Result<Vec<RecentRound>> {
        type Row = (String, String, Option<String>, String, Option<i64>, i64);
        let sql = "SELECT COALESCE(public_id, r.round), r.round, name, creator, \
                       CASE WHEN state.round IS NULL THEN 0 ELSE waited END, created_ms \
                   FROM (SELECT round, created_ms FROM listings \
                       ORDER BY created_ms DESC, round DESC LIMIT $1 OFFSET $2) page \
                   JOIN rounds r ON r.round = page.round \
                   LEFT JOIN round_states state ON state.round = r.round \
                   ORDER BY created_ms DESC, r.round DESC";
        let recent = |(id, key, name, creator, waited, created_ms): Row| {
            Ok(RecentRound {
                id: parse_id(&id)?,
                key: parse_id(&key)?,
                name: parse_id(&name.unwrap_or(id))?,
                creator,
                is_solo: waited.is_none(),
                created_ms: created_ms as u64,
            })
        };
        let select = query_as(sql).bind(i64::from(count)).bind(i64::from(skip));
        select.fetch_all(&self.readers).await?.into_iter().map(recent).collect()
    }

    pub(super) async fn read_activity(
        &self,
        round: &RecentRound,
        member: Option<&str>,
    ) -> Result<Option<StoredActivity>> {
        type Row = (String, Option<Vec<u8>>, Option<i64>, Option<String>);
        // `LIKE` would take an underscore for any character, and in SQLite it ignores case.
        let sql = "SELECT cohort, clear_name, \
                       (SELECT min_clients FROM round_states WHERE round = $1), \
                       (SELECT round FROM rounds WHERE main_round = $1) \
                   FROM listings WHERE round = $1 AND ($2 = '' OR REPLACE(cohort, $2, '') <> cohort)";
        let (key, db) = (round.key.to_string(), &mut *self.readers.acquire().await?);
        let select = query_as(sql).bind(&*key).bind(member.map(in_cohort).unwrap_or_default());
        let row: Option<Row> = select.fetch_optional(&mut *db).await?;
        let Some((cohort, clear_name, min_clients, range)) = row else { return Ok(None) };
        Ok(Some(StoredActivity {
            cohort,
            min_clients: min_clients.map(|least| to_u32(least, "min_clients")).transpose()?,
            clear_name: clear_name.and_then(|name| String::from_utf8(name).ok()),
            events: Self::read_events(db, &key).await?,
            range_events: match range {
                Some(range) => Some(Self::read_events(db, &range).await?),
                None => None,
            },
            absences: Self::read_standing_absences(db, round.name).await?,
        }))
    }

    async fn read_events(db: &mut DB::Connection, round: &str) -> Result<Vec<Event>> {
        type Row = (i64, String, String, Option<i64>, Option<Vec<u8>>);
        let sql = "SELECT position, kind, sender, stored_ms, \
                       CASE WHEN kind IN ('decided-joined', 'decided-uploaded') THEN body END \
                   FROM records WHERE round = $1 \
                       AND kind IN ('joined', 'uploaded', 'done', 'decided-joined', 'decided-uploaded')";
        let mut rows: Vec<Row> = query_as(sql).bind(round).fetch_all(db).await?;
        // `ORDER BY` would choose the feed's index, and so visit the joins and shares too.
        rows.sort_by_key(|row| row.0);
        let event = |(_, kind, sender, stored_ms, set): Row| {
            let kind = Kind::from_name(&kind).ok_or_else(|| damaged("a record's kind"))?;
            let stored_ms = stored_ms.map(|time| time as u64);
            Ok(Event { kind, sender, stored_ms, set: set.unwrap_or_default() })
        };
        rows.into_iter().map(event).collect()
    }

    async fn read_standing_absences(
        db: &mut DB::Connection,
        name: Uuid,
    ) -> Result<Vec<(String, AbsenceActivity)>> {
        let sql = "SELECT sender, kind, posted_at FROM absences a WHERE name = $1 AND NOT EXISTS \
                   (SELECT 1 FROM declarations d \
                       WHERE d.name = a.name AND d.sender = a.sender AND d.number >= a.number)";
        let notice = |(sender, kind, posted_at): (String, String, i64)| {
            let kind = AbsenceKind::from_name(&kind).ok_or_else(|| damaged("a notice's kind"))?;
            Ok((sender, AbsenceActivity { kind, at_ms: (posted_at as u64).saturating_mul(1000) }))
        };
        query_as(sql).bind(name.to_string()).fetch_all(db).await?.into_iter().map(notice).collect()
    }
}
