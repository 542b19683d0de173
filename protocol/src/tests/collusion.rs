use super::*;
use crate::params::collusion::{least_min_clients, most_colluders};

#[test]
fn both_limits_are_where_the_rules_stop_holding() {
    for (e, t, c) in
        (2..30).flat_map(|e| (2..=e).flat_map(move |t| (0..30).map(move |c| (e, t, c))))
    {
        let holds = t >= c + 2 && (t == e || 2 * t > e + c);
        assert_eq!(most_colluders(e, t) >= Some(c), holds, "E {e}, t {t}, c {c}");
        assert_eq!(least_min_clients(e, c).is_some_and(|least| t >= least), holds);
    }
}

#[test]
fn terms_exist_only_within_the_collusion_bound() {
    let context = Context::new(Protocol::Two, Uuid::nil(), b"");
    for (e, t) in (0..12).flat_map(|e| (0..14).map(move |t| (e, t))) {
        let is_threshold = 2 <= t && t <= e;
        assert_eq!(Terms::new(context, e, t, None).is_ok(), is_threshold);
        for c in 0..12 {
            let holds = is_threshold && t >= c + 2 && (t == e || 2 * t > e + c);
            assert_eq!(Terms::new(context, e, t, Some(c)).is_ok(), holds, "E {e}, t {t}, c {c}");
        }
    }
}
