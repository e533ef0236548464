//! What charts, operators and roles do to a Sentinel, step by step.

use super::*;

#[test]
fn an_operator_starts_it_on_a_placeholder_and_configures_it_over_the_port() {
    let mut fleet = Fleet::builder().password("node-word").start();
    let (master, placeholder) = (fleet.nodes[0].address(), free_address());
    let start = || Sentinel::monitoring(placeholder).stand_in().start();
    fleet.sentinels = vec![start(), start(), start()];
    for voter in &fleet.sentinels {
        let address = format!("address=127.0.0.1:{},slaves=0,sentinels=1", placeholder.port());
        assert_has(&voter.client().info("master0").unwrap(), &[&address]);
        assert_eq!(voter.master(), Some(placeholder));
        let replies = voter.client().pipeline([
            "SENTINEL REMOVE mymaster",
            &format!("SENTINEL MONITOR mymaster 127.0.0.1 {} 2", master.port()),
            "SENTINEL SET mymaster auth-pass node-word",
            "SENTINEL SET mymaster down-after-milliseconds 1000 failover-timeout 3000",
        ]);
        assert_eq!(replies, ["OK"; 4]);
    }
    fleet.wait_settled();
    assert_eq!(fleet.sentinels[0].call("SENTINEL RESET *"), 1);
    fleet.sentinels.iter_mut().for_each(Sentinel::restart);
    fleet.wait_settled();
    assert_has(fleet.sentinels[0].call("SENTINEL CKQUORUM mymaster").text(), &["OK 3 usable"]);
    let old = fleet.kill_master();
    assert_ne!(fleet.master_index(), old);
}
