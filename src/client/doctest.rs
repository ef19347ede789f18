// Runs a documentation example against a real memcached. The examples include this file as one
// expression.
|example: fn(&str) -> std::pin::Pin<Box<dyn Future<Output = Result<(), memring::Error>> + '_>>| {
    use std::net::{TcpListener, TcpStream};
    use std::panic::{AssertUnwindSafe, catch_unwind};

    let free_port = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = free_port.local_addr().unwrap().to_string();
    drop(free_port);

    let mut memcached = std::process::Command::new("memcached")
        .args(["-u", "nobody", "-l", &address])
        .spawn()
        .unwrap();
    for _ in 0..500 {
        if TcpStream::connect(&address).is_ok() {
            break;
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    // memcached must be stopped even if the example panics.
    let result = catch_unwind(AssertUnwindSafe(|| runtime.block_on(example(&address))));
    memcached.kill().unwrap();
    result.unwrap().unwrap();
}
