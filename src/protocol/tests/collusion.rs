use crate::protocol::collusion::{least_min_clients, most_colluders};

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
