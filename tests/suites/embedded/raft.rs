//! The Raft network as an application uses it.

use dunlin::raft::{
    GroupId, Naming, Network,
    openraft::{
        self, EmptyNode, RaftNetwork, RaftNetworkFactory, Vote, network::RPCOption,
        raft::VoteRequest,
    },
};
use std::io::Cursor;

use super::*;

openraft::declare_raft_types!(Types: D = (), R = (), Node = EmptyNode);

#[tokio::test]
async fn another_groups_message_and_a_second_key_for_an_id_are_refused() {
    let nodes = [node().await, node().await, node().await];
    let spawn = |node: &Node| {
        Network::<Types>::spawn(node.discovery(), "test/raft/1", Naming::Announced(|id| id))
            .unwrap()
    };
    let [judge, owner, impostor] = nodes.each_ref().map(spawn);
    judge.enter(GroupId(1), 1);
    judge.add_peer(2, nodes[1].transport().addr()).unwrap();
    assert_eq!(judge.add_peer(2, nodes[2].transport().addr()).unwrap_err().owner, nodes[1].id());

    for (mut network, group, refusal) in [
        (owner.clone(), 9, "in the group"),
        (impostor, 1, "claims the Raft id 2"),
        (owner, 1, "not ready"),
    ] {
        network.enter(GroupId(group), 2);
        network.add_peer(1, nodes[0].transport().addr()).unwrap();
        let mut judge = network.new_client(1, &EmptyNode {}).await;
        let vote = judge.vote(VoteRequest::new(Vote::new(1, 2), None), RPCOption::new(PATIENCE));
        let error = soon(vote).await.unwrap_err().to_string();
        assert!(error.contains(refusal), "{error}");
    }
}
