package interop;

import java.util.Map;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.boot.context.properties.bind.Bindable;
import org.springframework.boot.context.properties.bind.Binder;

/** Starts, prints the values that it ends up with under one key, and exits. */
@SpringBootApplication
public class Peer {
  public static void main(String[] args) {
    Binder.get(SpringApplication.run(Peer.class, args).getEnvironment())
        .bind("evenkeel.defaults.fallback.headers", Bindable.mapOf(String.class, String.class))
        .orElse(Map.of())
        .forEach((key, value) -> System.out.println("VALUE " + key + " " + value));
    Runtime.getRuntime().halt(0);
  }
}
