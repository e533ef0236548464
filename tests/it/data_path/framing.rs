//! A server that does not send one frame for one request harms only the client that made it.

use super::*;

/// Errors that quote these unescaped read as two frames, as half of one, or as no RESP at all.
const INJECTIONS: [&str; 4] =
    [r"first\r\n+second", r"first\r\n$9999", r"first\r\n-BUSY so", r"first\r\nnonsense"];

fn forgeries(text: &str) -> Vec<Vec<String>> {
    let shebang = format!("#!lua \"{text}\"\nreturn 1");
    let requests: [&[&str]; 5] = [
        &["EVAL", &shebang, "0"],
        &["SCRIPT", "LOAD", &shebang],
        &["FUNCTION", "LOAD", &shebang],
        &["EVAL", &format!("error({{err='{text}'}})"), "0"],
        &["EVAL", &format!("error('{text}')"), "0"],
    ];
    requests.map(|words| words.iter().map(|word| word.to_string()).collect()).into()
}

/// Has the server take `request` and then two other clients' reads in one batch.
fn among_others(pair: &Pair, clients: &mut [Client; 3], request: &[Vec<String>]) -> Vec<Value> {
    let [forger, a, b] = clients;
    pair.proxy.freeze();
    forger.send_all(request);
    a.send("GET a");
    b.send("GET b");
    pair.proxy.thaw();
    assert_eq!([a.receive(), b.receive()], ["value of a", "value of b"], "{request:?}");
    let replies = request.iter().map(|_| forger.receive()).collect();
    assert_eq!(forger.call("GET a"), "value of a", "{request:?}");
    replies
}

fn three_clients(pair: &Pair, login: &str) -> [Client; 3] {
    pair.server.call(["MSET", "a", "value of a", "b", "value of b"]);
    [(); 3].map(|()| {
        let mut client = pair.proxy.client();
        assert!(!client.call(login).is_error(""));
        client
    })
}

#[test]
fn a_scripts_error_reaches_nobody_else() {
    for flavor in Flavor::ALL {
        let users = "user plain on >pw ~* &* +@all\nuser mute on >pw ~* &* +@all -echo -ping";
        let pair = Pair::sharing(Server::builder().flavor(flavor).config(users));
        for login in ["AUTH plain pw", "HELLO 3 AUTH mute pw"] {
            let mut clients = three_clients(&pair, login);
            for request in INJECTIONS.into_iter().flat_map(forgeries) {
                let reply = &among_others(&pair, &mut clients, std::slice::from_ref(&request))[0];
                assert!(reply.is_error(""), "{flavor:?}: {reply:?}");
                among_others(
                    &pair,
                    &mut clients,
                    &[vec!["MULTI".into()], request, vec!["EXEC".into()]],
                );
            }
        }
    }
}

#[test]
fn fences_are_not_counted_as_the_servers_errors() {
    let Pair { server, proxy } = Pair::sharing(Server::builder());
    let mut client = proxy.client();
    assert_eq!(client.call("EVAL return(1) 0"), 1);
    wait_until("the first fence to be answered", || server.calls("echo") > 0);
    assert_eq!(client.call("PING"), "PONG");
    let errors = number(&server, "total_error_replies");
    (0..100).for_each(|_| assert_eq!(client.call("EVAL return(1) 0"), 1));
    assert_eq!(number(&server, "total_error_replies"), errors);

    // Their right can go while the link is open.
    server.call("ACL SETUSER default -echo");
    assert_eq!(client.pipeline(["EVAL return(1) 0", "INCR n", "EVAL return(2) 0"]), [1, 1, 2]);
}

#[test]
fn a_module_that_replies_twice_or_never_harms_only_its_caller() {
    let server = Server::builder().config("enable-module-command yes").start();
    assert_eq!(server.call(["MODULE", "LOAD", &compile_module(&server)]), "OK");
    let proxy = ProxyConfig::observer([server.address()]).top("threads", 1).start();
    let pair = Pair { server, proxy };
    let mut clients = three_clients(&pair, "PING");
    for command in ["COUNTER.MUTE", "COUNTER.TWICE"] {
        among_others(&pair, &mut clients, &[vec![command.into()]])[0]
            .assert_error("ERR The command ran");
    }
}

#[test]
fn simultaneous_logins_each_get_their_own_answer() {
    for flavor in Flavor::ALL {
        let server =
            Server::builder().flavor(flavor).password("right").config("user app on >old ~* +@all");
        let Pair { server, proxy } =
            Pair::with(server, |config| config.group("password", "right").top("threads", 1));
        let log_in_at_once = |logins: &[&str]| -> Vec<bool> {
            let mut clients: Vec<Client> = logins.iter().map(|_| proxy.client()).collect();
            proxy.freeze();
            clients.iter_mut().zip(logins).for_each(|(client, login)| client.send(*login));
            proxy.thaw();
            let is_in = |client: &mut Client| {
                let (login, read) = (client.receive(), client.call("GET k"));
                assert_eq!(
                    login.is_error("WRONGPASS"),
                    read.is_error("NOAUTH"),
                    "{login:?} {read:?}"
                );
                !login.is_error("")
            };
            clients.iter_mut().map(is_in).collect()
        };
        for _ in 0..5 {
            assert_eq!(
                log_in_at_once(&["AUTH right", "AUTH wrong", "AUTH right"]),
                [true, false, true]
            );
            assert_eq!(log_in_at_once(&["AUTH app old"; 3]), [true; 3]);
        }
        server.call("ACL SETUSER app resetpass >new");
        let logins =
            ["AUTH app old", "AUTH app old", "AUTH app new", "HELLO 3 AUTH app old", "AUTH right"];
        assert_eq!(log_in_at_once(&logins), [false, false, true, false, true], "{flavor:?}");
    }
}

#[test]
fn a_script_that_is_loaded_ahead_of_its_call_is_fenced_too() {
    let pair = Pair::sharing(Server::builder());
    let mut clients = three_clients(&pair, "PING");
    let forgery = &forgeries(INJECTIONS[0])[0];
    clients[0].call(forgery.clone()).assert_error("ERR");
    let digest = sha1_smol::Sha1::from(&forgery[1]).digest().to_string();
    let call = vec!["EVALSHA".into(), digest, "0".into()];
    among_others(&pair, &mut clients, &[call])[0].assert_error("NOSCRIPT");
}
