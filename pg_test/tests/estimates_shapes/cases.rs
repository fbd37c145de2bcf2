//! Kinds of misestimate that users of PostgreSQL have reported, at the default sample size.

use super::assert_within;

macro_rules! cases {
    ($($name:ident: $file:literal,)*) => {$(
        #[test]
        fn $name() {
            let (setup, query) = include_str!(concat!("../../cases/", $file, ".sql")).split_once("-- query").unwrap();
            let mut db = cardinal_test::database();
            for part in setup.split("-- after-analyze") {
                db.run(part);
            }
            assert_within(&mut db, 2.0, &[query.trim().trim_end_matches(';')]);
        }
    )*};
}

cases! {
    truncated_timestamps_make_few_groups: "group-by-date-trunc",
    a_semi_join_sees_the_keys_of_a_materialized_cte: "semi-join-on-cte",
    arrays_of_rare_elements_seldom_overlap: "array-overlap-join",
    parents_that_were_never_analyzed_join_by_their_partitions: "partitioned-parent-unanalyzed",
    a_join_on_a_json_field_finds_its_few_partners: "jsonb-extract-join",
    a_filter_on_coalesce_sees_both_columns: "coalesce-predicate",
    correlated_columns_are_filtered_together: "correlated-columns",
    a_lookup_row_owns_its_real_share: "join-crossing-correlation",
    a_composite_key_is_one_key: "multi-column-join-key",
    an_anti_join_keeps_what_its_extra_condition_spares: "anti-join",
    a_new_tenant_is_counted_in_its_index: "new-tenant-after-analyze",
    a_rare_substring_is_found: "ilike-substring",
    a_table_that_was_never_analyzed_is_sampled: "never-analyzed-table",
}
